import json

import pytest

from test.helpers import exact

ON_DEVICE = "solve h2.xyz --method sqd --backend fake_fez --shots 200 --seed 1 --json -"


def test_samples_come_from_a_file(run, tmp_path):
    (tmp_path / "counts.json").write_text('{"0101": 90, "1010": 7, "0111": 3}')
    line = "solve h2.xyz --method sqd --samples counts.json --no-growth --max-strings 2 --json -"
    status, out, _ = run(line)
    document = json.loads(out)
    assert status == 0
    assert [s["sampled_energy"] for s in document["states"]] == pytest.approx(
        exact("h2", 4), abs=1e-9
    )
    assert document["run"]["sampling"]["right_electrons"] == pytest.approx(0.97)


@pytest.mark.slow
def test_a_journal_serves_another_try_with_other_sizes(run):
    first, second = (
        json.loads(run(f"{ON_DEVICE} --journal j {more}").out) for more in ("", "--batches 5")
    )
    assert [s["energy"] for s in first["states"]] == pytest.approx(exact("h2", 4), abs=1e-9)
    assert [each["run"]["device"]["usage"]["jobs_replayed"] for each in (first, second)] == [0, 1]
    assert first["run"]["sampling"] == second["run"]["sampling"]
    assert json.loads(run(f"{ON_DEVICE} --dry-run").out)["run"]["device"]["usage"]["shots"] == 600


def test_a_budget_that_is_too_small_stops_before_the_job(run):
    status, out, err = run(f"{ON_DEVICE} --max-shots 100")
    assert (status != 0, out) == (True, "")
    assert "max_shots" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--samples c.json", "needs --method sqd"),
        ("--no-growth", "needs --method sqd"),
        ("--workers 2", "need --method sqd"),
        ("--method sqd --samples c.json --backend fake_fez", "cannot be used together"),
        ("--method sqd --samples c.json --json c.json", "would overwrite the input"),
        ("--method sqd --samples c.json", "samples in c.json: no such file"),
    ],
)
def test_flags_that_cannot_be_used_are_refused(run, flags, message):
    status, _, err = run(f"solve h2.xyz {flags}")
    assert status == 2
    assert message in err

import csv
import errno
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from qiskit.primitives import BitArray
from qiskit_aer.primitives import EstimatorV2

from qiskit_excited import InputError, Scan, scan
from qiskit_excited.core.diagnostics import Code, Severity, collected, report
from qiskit_excited.molecules.frames import load_problems
from qiskit_excited.solvers.registry import METHODS
from test.diagnostics import reports
from test.helpers import chain, full_ci, molecule

DATA = Path(__file__).parent.parent / "data"
POINT_MODULE = import_module("qiskit_excited.workflows.scans.point")


def h2_frames(stop=1.2, **options):
    return load_problems(chain(2, 0.735), stretch=(1, 2, 0.6, stop, 3), **options)


@cache
def h2_curves(k):
    return np.array([full_ci(chain(2, length), k)[0] for length in (0.6, 0.9, 1.2)])


@pytest.fixture(scope="module")
def frames():
    return h2_frames()


@pytest.fixture
def solved(monkeypatch):
    """The number of each frame that gets solved; one that is put in ``raising`` fails."""
    solve, log = POINT_MODULE.spectrum_of, type("Log", (list,), {"raising": {}})()

    def logged(space, options):
        log.append(space.orbital_info.source["frame"] - 1)
        if log[-1] in log.raising:
            raise log.raising.pop(log[-1])
        return solve(space, options)

    monkeypatch.setattr(POINT_MODULE, "spectrum_of", logged)
    return log


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_h2_curves(frames, method):
    result = scan(frames, 4, method=method, exact=True)
    assert result.curves == pytest.approx(h2_curves(4), abs=1e-5)
    assert result.terms == ("1Ag", "3B1u", "1B1u", "1Ag")
    assert result.coordinates.tolist() == [0.6, 0.9, 1.2]
    assert [s.exact_energy for s in result.points[2].states] == pytest.approx(h2_curves(4)[2])


def test_a_failed_point_stops_no_other_and_is_tried_again(frames, solved, tmp_path):
    solved.raising[1] = ZeroDivisionError("bad\nluck")
    with reports("point-failed"):
        result = scan(frames, 2, path=tmp_path / "h2.json")
    assert result.failures == {1: "ZeroDivisionError: bad luck"}
    assert result.points[1] is None
    assert result.curves[::2] == pytest.approx(h2_curves(2)[::2], abs=1e-7)
    assert Scan.load(tmp_path / "h2.json").failures == result.failures

    again = scan(frames, 2, path=tmp_path / "h2.json")
    assert solved == [0, 1, 2, 1]
    assert not again.failures
    np.testing.assert_array_equal(again.overlaps[1:], scan(frames, 2).overlaps[1:])


def test_ctrl_c_keeps_the_finished_points_and_a_rerun_resumes(frames, solved, tmp_path):
    path, saved = tmp_path / "h2.json", []
    solved.raising[2] = KeyboardInterrupt()

    def look(done, total):
        saved.append(len(json.loads(path.read_text())["points"]) if done else 0)

    with reports("scan-stopped"):
        assert scan(frames, 2, path=path, callback=look).stopped == "interrupted"
    assert saved == [0, 1, 2]
    result = scan(h2_frames(), 2, path=path)
    assert solved == [0, 1, 2, 2]
    assert (result.stopped, result.followed_by) == (None, "overlap")
    assert result.curves == pytest.approx(h2_curves(2), abs=1e-7)
    assert not any(
        kept["wavefunctions"] for kept in json.loads(path.read_text())["resume"].values()
    )


def test_reads_and_continues_version_1(frames, solved, tmp_path):
    path = shutil.copy(DATA / "scan_version_1.json", tmp_path)
    assert Scan.load(path).curves[:2] == pytest.approx(h2_curves(2)[:2], abs=1e-7)
    result = scan(frames, 2, path=path)
    assert (solved, result.followed_by) == ([2], "overlap")
    assert result.curves == pytest.approx(h2_curves(2), abs=1e-7)
    assert str(Scan.load(path)) == str(result)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda frames: {"k": 3}, "k is 2 there, 3 here"),
        (lambda frames: {"method": "vqd"}, "method is adapt-vqd there"),
        (lambda frames: {"tolerance": 1e-3}, "tolerance"),
        (lambda frames: {"problems": frames[:2]}, "3 points, not 2"),
        (lambda frames: {"problems": h2_frames(1.2001)}, "point 1 has another geometry"),
        (lambda frames: {"problems": h2_frames(basis="sto-6g")}, "point 0"),
    ],
)
def test_the_file_of_another_scan_is_refused_and_left(frames, tmp_path, change, cause):
    path = Path(shutil.copy(DATA / "scan_version_1.json", tmp_path))
    with pytest.raises(InputError, match=cause):
        scan(**{"problems": frames, "k": 2, "path": path} | change(frames))
    assert path.read_bytes() == (DATA / "scan_version_1.json").read_bytes()


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:-40],
        lambda text: text.replace('"format_version": 1', '"format_version": 2'),
        lambda text: text.replace('"index": 1', '"index": 7'),
        lambda text: text.replace('"amplitudes": "', '"amplitudes": "!'),
        lambda text: (DATA / "spectrum_version_1.json").read_text(),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_left(frames, tmp_path, damage):
    path, text = tmp_path / "h2.json", damage((DATA / "scan_version_1.json").read_text())
    path.write_text(text)
    with pytest.raises(InputError, match="remove it or name another"):
        scan(frames, 2, path=path)
    assert path.read_text() == text


def test_csv_has_every_state_and_keeps_a_formula_as_text(frames, tmp_path):
    labels = ["=1+2", ' @a,"b"', "plain"]
    result = scan([replace(f, label=label) for f, label in zip(frames, labels, strict=True)], 2)
    result.save_csv(tmp_path / "h2.csv")
    rows = list(csv.DictReader((tmp_path / "h2.csv").read_text().splitlines()))
    assert [row["label"] for row in rows[::2]] == ["'=1+2", '\'@a,"b"', "plain"]
    assert [float(row["energy"]) for row in rows] == pytest.approx(h2_curves(2).ravel(), abs=1e-7)
    assert [row["curve"] for row in rows] == ["0", "1"] * 3


def test_unconverged_states_are_warned_of_and_marked():
    with collected() as found:
        result = scan([molecule("h4")] * 2, 1, max_gates=1)
    unconverged = (each for each in found if each.severity is Severity.UNCONVERGED)
    assert {point for each in unconverged for point in each.values["points"]} == {0, 1}
    assert str(result).count("*") == 3


def test_threads_give_the_serial_result(frames):
    with ThreadPoolExecutor(3) as threads:
        result = scan(frames, 3, executor=threads)
    np.testing.assert_array_equal(result.curves, scan(frames, 3).curves)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"problems": []}, "empty"),
        ({"problems": 2}, "list of problems"),
        ({"problems": chain(2, 0.7)}, "one geometry"),
        ({"stretch": (1, 2, 0.5, 1, 2)}, "stretch needs"),
        ({"problems": ["h2.xyz"]}, "ElectronicStructureProblem"),
        ({"k": 0}, "k must"),
        ({"k": 9}, "only 4"),
        ({"coordinates": [1, 2]}, "one number for each"),
        ({"method": "guess"}, "method"),
        ({"colour": "red"}, "no option 'colour'"),
        ({"executor": 2}, "Executor"),
    ],
)
def test_bad_arguments_leave_no_file(frames, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        scan(**{"problems": frames, "path": tmp_path / "h2.json"} | options)
    assert not list(tmp_path.iterdir())


def test_points_saved_before_orbitals_were_averaged_are_solved_again(solved, tmp_path):
    def hydroxyl():
        options = {"basis": "6-31g", "active_space": (5, 4)}
        return load_problems("O 0 0 0; H 0 0 1", stretch=(1, 2, 0.9, 1.0, 2), **options)

    path = tmp_path / "scan.json"
    scan(hydroxyl(), 2, path=path)
    document = json.loads(path.read_text())
    for point, kept in zip(document["points"], document["resume"].values(), strict=True):
        point["states"][1]["energy"] += 0.01
        kept["problem"]["sums"][1] += 0.01
        del kept["problem"]["averaged"]
    path.write_text(json.dumps(document))
    assert np.ptp(Scan.load(path).curves, axis=1).min() > 1e-3
    for _ in range(2):
        assert np.ptp(scan(hydroxyl(), 2, path=path).curves, axis=1).max() < 1e-6
    assert solved == [0, 1, 0, 1]


def written(path, counts):
    path.write_text(json.dumps(counts))
    return path


SAMPLES_FORMS = {
    "name": lambda path, counts: str(written(path, counts)),
    "path": written,
    "bit array": lambda path, counts: BitArray.from_counts(counts),
    "iterator": lambda path, counts: iter(counts),
}


@pytest.mark.parametrize("form", SAMPLES_FORMS)
@pytest.mark.filterwarnings("ignore::qiskit_excited.ExcitedStatesWarning")
def test_a_rerun_on_other_samples_is_refused(frames, solved, tmp_path, form):
    def run(counts, name):
        samples = SAMPLES_FORMS[form](tmp_path / name, counts)
        return scan(frames, 1, method="sqd", samples=samples, grow=False, path=tmp_path / "h2.json")

    both = {"0101": 1, "1010": 1}
    assert run(both, "samples.json").curves == pytest.approx(h2_curves(1), abs=1e-7)
    run(both, "renamed.json")
    assert solved == [0, 1, 2]
    with pytest.raises(InputError, match="samples"):
        run({"0101": 1}, "samples.json")


def test_a_rerun_on_another_precision_is_refused(frames, tmp_path):
    def run(precision):
        estimator = EstimatorV2(options={"default_precision": precision})
        return scan(frames[:1], 1, method="qse", estimator=estimator, path=tmp_path / "h2.json")

    run(0.0)
    with pytest.raises(InputError, match="other options"):
        run(0.01)


def test_a_second_scan_cannot_take_the_file_of_a_running_one(frames, tmp_path):
    path, link = tmp_path / "h2.json", tmp_path / "link.json"
    link.symlink_to(path)

    def start_another(done, total):
        for name in path, link:
            with pytest.raises(InputError, match="another run"):
                scan(h2_frames(2.0), 2, path=name)

    scan(frames, 2, path=path, callback=start_another)
    assert Scan.load(path).curves == pytest.approx(h2_curves(2), abs=1e-7)
    assert set(tmp_path.iterdir()) == {path, link}


def test_a_full_disk_loses_no_result(frames, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)
    with reports("scan-not-saved"):
        result = scan(frames, 2, path=tmp_path / "h2.json")
    assert result.curves == pytest.approx(h2_curves(2), abs=1e-7)


@pytest.mark.parametrize("workers", [0, 3])
def test_a_points_warning_names_it_and_is_given_again_on_a_rerun(
    frames, tmp_path, monkeypatch, workers
):
    solve = POINT_MODULE.spectrum_of

    def warning_solve(space, options):
        if space.orbital_info.source["frame"] == 2:
            report(Code("care", "take care")())
        return solve(space, options)

    monkeypatch.setattr(POINT_MODULE, "spectrum_of", warning_solve)
    for _ in range(2):
        with ThreadPoolExecutor(workers or 1) as threads, reports("care") as found:
            scan(frames, 2, path=tmp_path / "h2.json", executor=threads if workers else None)
        assert [each.values["points"] for each in found if each.code == "care"] == [[1]]


def test_a_geometry_with_a_basis_gives_that_model():
    result = scan(chain(2, 0.735), 2, stretch=(1, 2, 0.6, 1.2, 3), basis="sto-3g")
    assert result.curves == pytest.approx(h2_curves(2), abs=1e-7)
    assert result.coordinate_name == "Bond 1-2 (angstrom)"


def test_options_that_are_off_resume_a_file_that_lacks_them(frames, solved, tmp_path):
    path = shutil.copy(DATA / "scan_version_1.json", tmp_path)
    scan(frames, 2, path=path, optimize_orbitals=False, correction="none")
    assert solved == [2]


@pytest.mark.parametrize("multiplicity", [1, 3])
def test_an_earlier_file_resumes_only_if_it_counts_from_the_ground_state(
    frames, solved, tmp_path, multiplicity
):
    path = tmp_path / "h2.json"
    scan(frames, 1, multiplicity=multiplicity, path=path)
    document = json.loads(path.read_text())
    for point in document["points"]:
        del point["ground_state"], point["run"]["spin"]
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="ground state") if multiplicity == 3 else nullcontext():
        scan(frames, 1, multiplicity=multiplicity, path=path)
    assert solved == [0, 1, 2]


def test_the_table_has_the_cautions_of_every_point(frames):
    result = scan(frames, 1)
    first, *others = result.points
    notes = Code("a", "Take care.", Severity.CAUTION)(), Code("b", "By the way.", Severity.NOTE)()
    noted = replace(first, diagnostics=notes)
    result = replace(result, points=(noted, *others))
    assert "point 0: Take care." in str(result)
    assert "point 0: By the way." in result.report(verbose=True)

"""Every form of samples gives the same counts, and a damaged one a clear error."""

import gzip
import json
import tracemalloc

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, StatevectorSampler

from qiskit_excited import InputError
from qiskit_excited.solvers.sqd.samples import read_samples

COUNTS = {"0001": 2, "0110": 1}
SHOTS = ["0001", "0110", "0001"]
ROWS = np.array([[0, 0, 0, 1], [0, 1, 1, 0], [0, 0, 0, 1]])


def as_dict(given):
    samples = read_samples(given, 4)
    return dict(zip(samples.bit_strings.tolist(), samples.counts.tolist(), strict=True))


@pytest.mark.parametrize(
    "given",
    [
        COUNTS, {"00 01": 2, "0x6": 1, "1111": 0}, {1: 2, 6: 1}, SHOTS, [1, 6, 1], np.array(SHOTS),
        ROWS, ROWS.astype(bool), ROWS.tolist(), list(ROWS), BitArray.from_counts(COUNTS, 4),
        [{"0001": 1}, BitArray.from_samples(SHOTS[:2], 4)], {"counts": COUNTS, "backend": "any"},
    ],
)  # fmt: skip
def test_qubit_0_comes_last_in_every_form(given):
    assert as_dict(given) == {1: 2, 6: 1}


def test_a_samplers_whole_result_is_read():
    circuit = QuantumCircuit(4)
    circuit.x(0)
    circuit.measure_all()
    assert as_dict(StatevectorSampler().run([circuit] * 2, shots=5).result()) == {1: 10}


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(COUNTS).encode(), json.dumps(SHOTS).encode("utf-16"),
        json.dumps(ROWS.tolist()).encode(), gzip.compress(json.dumps(COUNTS).encode()),
        b'{"0001": 1, "0110": 1, "0001": 1}', b"# a note\r\n0001 2\r\n\r\n0110,1\r\n",
        b"0001\n0110\n0001", b"bits,count\n0001,2\n0110,1", ROWS,
        b'Run 7,\nbits,count_1\n"0001","2"\n0110,1,\n,\n,,\n"",""\n', b"0001;2,0\n0110;1,0\n;\n",
        b",count,bitstring,note\n0,2,0001,a\n1,1,0110,\n",
    ],
    ids=range(12),
)  # fmt: skip
def test_files_are_known_by_their_content(content, tmp_path):
    with open(path := tmp_path / "samples", "wb") as file:
        np.save(file, content) if isinstance(content, np.ndarray) else file.write(content)
    assert as_dict(path) == as_dict(str(path)) == {1: 2, 6: 1}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"001": 1}, "has 3 bits, but the problem needs 4"), ([16], "has 5 bits"),
        (np.ones((2, 6)), "has 6 bits"), (BitArray.from_counts(COUNTS, 5), "has 5 bits"),
        ([[0, 1, 1, 0], [1, 0]], "has 2 bits"), (np.full((1, 4), 2), "only 0 and 1"),
        ({"01a1": 1}, "'01a1' is not a bit string"), ([0.5], "0.5 is not a bit string"),
        ({"0101": -1}, "count of 0101"), ({"0101": "many"}, "count of 0101"),
        ({"0101": float("nan")}, "count of 0101"), ({}, "no bit string"), ([], "no bit string"),
        ({"0101": 0}, "no bit string"), (7, "must be counts"), ("nowhere.json", "no such file"),
    ],
)  # fmt: skip
def test_bad_samples_are_refused_with_the_cause(given, message):
    with pytest.raises(InputError, match=f"^samples.*{message}"):
        read_samples(given, 4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"), (b'{"0101": 3, "01', "damaged or cut off"), (b"\x01\x02", "binary"),
        (b"0101 1 2", "line 1 must hold"), (b"0101 4\n1010", "line 2 has no count"),
        (b"\x93NUMPY\x01", "NumPy file is damaged"),
        (b"[" * 100_000, "nested too deeply"), (np.array([{}]), "pickled objects"),
        (b"0101,9.500\n1010,500", "line 1 .* thousands"),
        (b'0101,500\n1010,"9,500"', "line 2 .* thousands"),
        (b"0101,9,500", "line 1 must hold"), (b"0101\n" * 300_000 + b"0101 x", "line 300001 must"),
        (b"bits,count\n0101,9,500", "line 2 must hold"), (b"bits,count\n0101,", "line 2 must hold"),
    ],
    ids=range(14),
)  # fmt: skip
def test_a_damaged_file_is_refused_with_the_cause(content, message, tmp_path):
    with open(path := tmp_path / "samples", "wb") as file:
        np.save(file, content) if isinstance(content, np.ndarray) else file.write(content)
    with pytest.raises(InputError, match=message):
        read_samples(path, 4)


def test_weights_with_three_decimals_are_no_thousands(tmp_path):
    (path := tmp_path / "samples.csv").write_text("0001,1.500\n0110,0.500\n1111,0\n")
    assert as_dict(path) == {1: 1.5, 6: 0.5}


@pytest.mark.parametrize(
    "write",
    [
        "\n".join,
        json.dumps,
        lambda shots: json.dumps({"samples": [[int(b) for b in s] for s in shots]}),
    ],
)
def test_repeated_shots_are_counted_without_being_kept(write, tmp_path, monkeypatch):
    monkeypatch.setattr("qiskit_excited.io.lines.CHUNK_CHARACTERS", 2**12)
    (path := tmp_path / "samples").write_text(write(SHOTS * 30_000))
    tracemalloc.start()
    counts, peak = as_dict(path), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert counts == {1: 60_000, 6: 30_000}
    assert peak < 3 * path.stat().st_size

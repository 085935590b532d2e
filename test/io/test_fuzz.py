"""Whatever is done to a file, the outcome is a molecule or an `InputError` with its line."""

import random
import re

import numpy as np
import pytest

from qiskit_excited import InputError
from qiskit_excited.io.fcidump import Fcidump
from qiskit_excited.io.source import read_source
from test.io.reading import read_frames
from test.io.samples import FILES, ROWS

TEXTS = {
    **FILES,
    "bare atoms": "water\n" + ROWS + "Gh(He) 0 0 3\nX 1 1 1\n",
    "z-matrix": "O\nX 1 1.0\nH1 O r X 52\nH2 O r X 52 H1 180\n\nVariables:\nr = 0.96\n",
    "extended xyz": 2 * ('3\nProperties=species:S:1:pos:R:3 spin=2 pbc="T T T" (bohr)\n' + ROWS),
    "fcidump": "&FCI NORB=2,NELEC=2,MS2=0,\n ORBSYM=1,5,\n&END\n0.67 1 1 1 1\n0.18 2 1 2 1\n"
    "0.66 2 2 1 1\n0.69 2 2 2 2\n-1.25 1 1 0 0\n-0.47 2 2 0 0\n0.71 0 0 0 0\n",
}
ODD_WORDS = (
    *("", "0", "-1", "1", "3", "999", "1e308", "-1e400", "nan", "0.0", "9" * 5000, "1,5", "²", "٣"),
    *("*", "end", "X", "He:", "Bq", "@", "Og", "--", "$$$$", "#", "!", "%", "(", "{", "=", ";"),
)
# This fault is of the file as a whole.
WITHOUT_A_LINE = "the file is empty"


def damaged(text, rng):
    """The text after one edit of a character, a word or a line."""
    pattern = rng.choice([r"[\s\S]", r"[^\s=,]+", r".*\n"])
    pieces = list(re.finditer(pattern, text))
    if not pieces:
        return text
    start, end = rng.choice(pieces).span()
    foreign = rng.choice(re.findall(pattern, rng.choice(list(TEXTS.values()))))
    new = rng.choice(
        ["", text[start:end] * 2, rng.choice(pieces)[0], foreign, *rng.sample(ODD_WORDS, 3)]
    )
    return text[:start] + new + (text[end:] if rng.random() < 0.95 else "")


def check_outcome(path):
    """Go through all that precedes the SCF. Returns whether the file was read."""
    try:
        if isinstance(read_source(path).content, Fcidump):
            return True
        geometries, _ = read_frames(path)
    except InputError as error:
        message = str(error).removeprefix(f"{path}: ")
    else:
        assert geometries
        for geometry in geometries:
            assert geometry.protons > 0
            assert geometry.positions.shape == (len(geometry.symbols), 3)
            assert np.isfinite(geometry.positions).all()
        return True
    assert "\n" not in message
    assert len(message) < 400
    if message != WITHOUT_A_LINE:
        line = re.match(r"line (\d+): ", message)
        assert line, message
        assert 1 <= int(line[1]) <= path.read_bytes().count(b"\n") + 1
    return False


# PySCF leaves its temporary files to the garbage collector, which may run during any later test.
@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("trials", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_damaged_file_is_read_or_refused_with_its_line(name, trials, write):
    assert check_outcome(write(TEXTS[name]))
    rng = random.Random(f"{name} {trials}")
    outcomes = set()
    for _ in range(trials):
        text = TEXTS[name]
        for _ in range(rng.randint(1, 3)):
            text = damaged(text, rng)
        outcomes.add(check_outcome(write(text)))
    assert outcomes == {True, False}

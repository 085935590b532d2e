from typing import NamedTuple

import pytest

from qiskit_excited.cli.main import main
from test.workflows.conftest import one_pyscf_thread  # noqa: F401


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run_as_typed(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in a folder that holds h2.xyz and lih.xyz."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("qiskit_excited.core.progress.QUIET_SECONDS", 3600)
    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.735\n")
    (tmp_path / "lih.xyz").write_text("2\n\nLi 0 0 0\nH 0 0 1.6\n")

    def run(line, *more):
        with pytest.raises(SystemExit) as ending:
            main([*line.split(), *more])
        return Outcome(ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def run(run_as_typed):
    """The same in the minimal basis, which is quick, unless the line has another."""

    def run(line, *more):
        words = " ".join([line, *more])
        takes_basis = line.startswith(("solve", "scan", "optimize", "orbitals"))
        is_added = takes_basis and "--basis" not in words and ".molden" not in words.split(" --")[0]
        return run_as_typed(line, *more, *["--basis", "sto-3g"] * is_added)

    return run

"""What every later release owes a stored journal, whatever has become of its solver."""

import shutil
from pathlib import Path

import pytest

from qiskit_excited import InputError
from qiskit_excited.runtime.fake.executor import SimulatedExecutor


def replayed(stored, run, folder, monkeypatch, refusal="Release 0.2.0"):
    """The outcome of ``run`` on a copy of a journal, or None if today's code asks for other jobs.

    Either way no job is sent, and the file stays as it is.
    """
    journal = Path(shutil.copy(stored, folder))
    monkeypatch.setattr(SimulatedExecutor, "send", lambda *_: pytest.fail("A job was sent."))
    outcome = None
    try:
        outcome, usage = run(journal)
    except InputError as error:
        if refusal not in str(error):
            raise
    else:
        assert usage.jobs == usage.jobs_replayed > 0
    assert journal.read_bytes() == stored.read_bytes()
    return outcome

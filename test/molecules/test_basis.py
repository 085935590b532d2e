"""Loading basis sets."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from pyscf.gto import basis as library

from qiskit_excited.molecules import basis


def test_loading_in_two_threads_leaves_warnings_on(monkeypatch):
    load, first_is_loading = library.load, threading.Event()

    def slow_load(name, symbol):  # the thread that starts first also ends first
        first_is_loading.set()
        time.sleep(0.1 if symbol == "H" else 0.3)
        return load(name, symbol)

    monkeypatch.setattr(library, "load", slow_load)
    basis._element_basis.cache_clear()
    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(basis.build_molecule, ["H"], np.zeros((1, 3)), "sto-3g")
        first_is_loading.wait(10)
        second = threads.submit(basis.build_molecule, ["He"], np.zeros((1, 3)), "sto-3g")
    assert first.result().nao == second.result().nao == 1
    assert warnings.filters == filters

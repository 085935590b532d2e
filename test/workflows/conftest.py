import pytest
from pyscf import lib


@pytest.fixture(scope="module", autouse=True)
def one_pyscf_thread():
    """On a busy machine, OpenMP threads make small SCFs many times slower."""
    with lib.with_omp_threads(1):
        yield

"""PySCF's temporary files. HDF5 crashes the whole process if one of them runs out of room."""

import errno
import os
import shutil
from contextlib import AbstractContextManager
from tempfile import TemporaryFile
from typing import Any

from qiskit_excited.core.errors import ExcitedStatesError


def scratch_in_memory() -> AbstractContextManager[Any]:
    """Within this block they stay in memory. That suits small ones that are not opened again."""
    from pyscf import lib

    in_memory = {"driver": "core", "backing_store": False}
    return lib.temporary_env(lib.param, H5F_WRITE_KWARGS=in_memory)  # type: ignore[no-any-return]


def check_scratch_room(size: int) -> None:
    """Raise an `ExcitedStatesError` unless this many bytes fit into PySCF's temporary files."""
    from pyscf import lib

    try:
        if shutil.disk_usage(lib.param.TMPDIR).free < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with TemporaryFile(dir=lib.param.TMPDIR) as file:
            file.truncate(size)  # a limit on the size of files shows only so
    except OSError as error:
        raise ExcitedStatesError(
            f"PySCF needs about {size / 1e6:,.0f} MB for temporary files in {lib.param.TMPDIR} "
            f"({error.strerror}); set PYSCF_TMPDIR to a folder with more room"
        ) from None

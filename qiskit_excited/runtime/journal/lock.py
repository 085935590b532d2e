"""An exclusive lock on a file, which the system lifts when its process ends."""

import errno
import os
import sys
from pathlib import Path

# Windows bars others from reading what is locked, so there the lock lies beyond any content.
_WINDOWS_OFFSET = 2**31 - 2
# What a file system without locks, such as some on clusters, answers.
_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class FileLock:
    """Locks the file itself, so that every name and link of it shares the lock."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None

    def acquire(self) -> bool:
        """Take the lock without waiting, and tell whether it is now ours.

        Raises:
            OSError: The file cannot be opened for writing.
        """
        if self._descriptor is None:
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                _lock(descriptor)
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    os.close(descriptor)
                    return False
            self._descriptor = descriptor
        return True

    def release(self) -> None:
        """Give the lock up, if it is ours."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        os.lseek(descriptor, _WINDOWS_OFFSET, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

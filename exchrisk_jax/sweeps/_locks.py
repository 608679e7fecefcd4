"""Locks that the system releases when their process ends, however it ends."""

import errno
import struct
from collections.abc import Callable, Iterator
from typing import BinaryIO


def lock(file: BinaryIO) -> bool:
    """Lock an open file until it is closed. The result is False if the system offers no lock.

    Raises:
        BlockingIOError: Another run holds the lock.
    """
    for take in _ways_to_lock():
        try:
            take(file.fileno())
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise BlockingIOError(error.errno, error.strerror) from None
        else:
            return True
    return False


def _ways_to_lock() -> Iterator[Callable[[int], object]]:
    try:
        import fcntl
    except ImportError:  # Windows
        return
    if hasattr(fcntl, "flock"):
        yield lambda descriptor: fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    if hasattr(fcntl, "F_OFD_SETLK"):
        # Some network file systems offer only record locks. Unlike `lockf`, this kind survives
        # when the same process reads the file and closes it.
        whole_file = struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0)
        yield lambda descriptor: fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, whole_file)

"""Ctrl-C and SIGTERM end the command at once, and leave no file half written."""

import os
import signal
import socket
import threading

from exchrisk_jax._atomic_write import discard_drafts

_MESSAGES: dict[int, bytes] = {signal.SIGINT: b"interrupted", signal.SIGTERM: b"terminated"}


def exit_on_signals() -> None:
    """A thread hears of the signals, since Python's own handlers wait for the main thread.

    That one may be inside XLA for minutes, or waiting for the other processes of a cluster.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    threading.Thread(target=_watch, args=(reader,), daemon=True).start()
    for number in _MESSAGES:
        signal.signal(number, lambda number, _: _leave(number))


def _watch(reader: socket.socket) -> None:
    while received := reader.recv(1):
        if received[0] in _MESSAGES:
            _leave(received[0])


_leaving = threading.RLock()


def _leave(number: int) -> None:
    """Unwinding would wait for every thread that is compiling. Journals are already on disk."""
    with _leaving:
        try:
            discard_drafts()
            os.write(2, b"\n%s\n" % _MESSAGES[number])
        finally:
            os._exit(128 + number)

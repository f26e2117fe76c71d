"""End a command within seconds of Ctrl-C or SIGTERM, whatever it is doing."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

_SECONDS_TO_TIDY = 3.0
"""The time that a command has to save its checkpoint and remove its scratch files."""
_SIGNALLED = 128
"""Shells add this to a signal's number, for the exit status."""


@contextmanager
def stopping_promptly() -> Iterator[None]:
    """Let either signal unwind the command, and end the process if it outlasts that.

    Python handles a signal only between its own instructions, and waits for every thread before
    it exits. One call of the compiler can hold up either for half a minute. But the signal's number
    is written to the wakeup socket at once, where a watcher hears it.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    threading.Thread(target=_watch, args=(receiver,), daemon=True).start()
    earlier_socket = signal.set_wakeup_fd(sender.fileno())
    earlier_handler = signal.signal(signal.SIGTERM, _unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)
        signal.set_wakeup_fd(earlier_socket)
        sender.close()


def _unwind(number: int, _frame: object) -> NoReturn:
    sys.exit(_SIGNALLED + number)


def _watch(receiver: socket.socket) -> None:
    with receiver:
        while True:
            received = receiver.recv(1)
            if not received:  # the command is over, and has closed the other end
                return
            number = received[0]
            if number in (signal.SIGINT, signal.SIGTERM):
                time.sleep(_SECONDS_TO_TIDY)
                os._exit(_SIGNALLED + number)

"""Make Ctrl-C end the process with 130, quietly, whatever it is doing.

A `KeyboardInterrupt` alone will not do: imports and the garbage collector swallow it, compiled
code does not see it, and an interpreter that shuts down while XLA compiles crashes. So it is
raised only to let temporary files be removed, and the process then ends without a shutdown.
"""

import atexit
import gc
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import socket

INTERRUPTED = 130
_GRACE_SECONDS = 0.5  # for the exception to do its work
_SHOW_CURSOR = b"\x1b[?25h\n"  # a progress display hides it
_PRESSED, _BUSY = threading.Event(), threading.Lock()


class FitFailedError(RuntimeError):
    """The input was acceptable, but no usable fit came of it."""


@contextmanager
def ending_on_interrupt() -> Iterator[None]:
    """Handle Ctrl-C within this block, and again while the interpreter shuts down."""
    in_charge = threading.current_thread() is threading.main_thread()
    if not in_charge or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # as in a background job, which ignores Ctrl-C
        return
    signal.signal(signal.SIGINT, _end)  # there is nothing to tidy yet
    import socket  # the slowest import so far

    bell, ear = socket.socketpair()
    bell.setblocking(False)
    threading.Thread(target=_watch, args=[ear], daemon=True).start()
    before = signal.set_wakeup_fd(bell.fileno())
    try:
        signal.signal(signal.SIGINT, _unwind)
        yield
    finally:
        if _PRESSED.is_set():
            _end()
        atexit.register(gc.freeze)  # or the shutdown spends its time collecting garbage
        atexit.register(signal.signal, signal.SIGINT, _end)
        signal.set_wakeup_fd(before)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        bell.close()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let this block finish first."""
    with _BUSY:
        yield
    if _PRESSED.is_set():
        raise KeyboardInterrupt


def reclaim() -> None:
    """Undo the handler that importing polars installs, under which a read of a pipe goes on."""
    if signal.getsignal(signal.SIGINT) is _unwind:
        signal.signal(signal.SIGINT, _unwind)


def _unwind(*_: object) -> None:
    first = not _PRESSED.is_set()
    _PRESSED.set()
    _hush()
    if first and not _BUSY.locked():
        raise KeyboardInterrupt


def _watch(ear: "socket.socket") -> None:
    """Python writes each signal's number to the socket even while the main thread is held up."""
    with ear:
        while number := ear.recv(1):
            if number[0] == signal.SIGINT:
                time.sleep(_GRACE_SECONDS)
                with _BUSY:
                    _end()


def _hush() -> None:
    with suppress(OSError):
        if os.isatty(2):
            os.write(2, _SHOW_CURSOR)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def _end(*_: object) -> None:
    _hush()
    os._exit(INTERRUPTED)

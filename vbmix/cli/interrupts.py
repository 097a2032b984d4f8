"""Make Ctrl-C end the process with 130, and SIGTERM with 143, quietly, whatever it is doing.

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
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import socket

INTERRUPTED = 130
_GRACE_SECONDS = 0.5  # for the exception to do its work
_SHOW_CURSOR = b"\x1b[?25h\n"  # a progress display hides it
_RECEIVED: list[int] = []
_BUSY = threading.Lock()
_USUAL: dict[int, Callable[..., object] | int] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class FitFailedError(RuntimeError):
    """The input was acceptable, but no usable fit came of it."""


@contextmanager
def ending_on_interrupt() -> Iterator[None]:
    """Handle both signals within this block, and again while the interpreter shuts down."""
    # A background job ignores Ctrl-C, and must go on doing so.
    ours = [number for number, usual in _USUAL.items() if signal.getsignal(number) is usual]
    if threading.current_thread() is not threading.main_thread() or not ours:
        yield
        return
    for number in ours:
        signal.signal(number, _end)  # there is nothing to tidy yet
    import socket  # the slowest import so far

    bell, ear = socket.socketpair()
    bell.setblocking(False)
    threading.Thread(target=_watch, args=[ear, ours], daemon=True).start()
    before = signal.set_wakeup_fd(bell.fileno())
    try:
        for number in ours:
            signal.signal(number, _unwind)
        yield
    finally:
        if _RECEIVED:
            _end(_RECEIVED[0])
        atexit.register(gc.freeze)  # or the shutdown spends its time collecting garbage
        signal.set_wakeup_fd(before)
        for number in ours:
            atexit.register(signal.signal, number, _end)
            signal.signal(number, _USUAL[number])
        bell.close()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let this block finish first."""
    with _BUSY:
        yield
    if _RECEIVED:
        raise KeyboardInterrupt


def reclaim() -> None:
    """Undo the handler that importing polars installs, under which a read of a pipe goes on."""
    if signal.getsignal(signal.SIGINT) is _unwind:
        signal.signal(signal.SIGINT, _unwind)


def _unwind(number: int, _: object) -> None:
    first = not _RECEIVED
    _RECEIVED.append(number)
    _hush()
    if first and not _BUSY.locked():
        raise KeyboardInterrupt


def _watch(ear: "socket.socket", ours: list[int]) -> None:
    """Python writes each signal's number to the socket even while the main thread is held up."""
    with ear:
        while number := ear.recv(1):
            if number[0] in ours:
                time.sleep(_GRACE_SECONDS)
                with _BUSY:
                    _end(number[0])


def _hush() -> None:
    with suppress(OSError):
        if os.isatty(2):
            os.write(2, _SHOW_CURSOR)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def _end(number: int, _: object = None) -> None:
    _hush()
    os._exit(128 + number)

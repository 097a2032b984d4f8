"""Messages of progress, for a caller who asks for them."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_LISTENER: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def show_progress(listener: Callable[[str], object] | None = None) -> Iterator[None]:
    """Within this block, report each step of a fit or a job: on stderr, or to `listener`.

    Under `jit` or `vmap` a fit is one program, and reports nothing.

    Args:
        listener: called with each message. None prints them on stderr, with the time elapsed.

    Examples:
        >>> messages = []
        >>> with vbmix.show_progress(messages.append):
        ...     fit = vbmix.fit(vbmix.StudentMixture(2), key, x)
        >>> len(messages) > 0
        True
    """
    began, last = time.monotonic(), None

    def on_stderr(message: str) -> None:
        nonlocal last
        if message != last:
            print(
                f"vbmix {time.monotonic() - began:6.1f} s  {message}", file=sys.stderr, flush=True
            )
        last = message

    token = _LISTENER.set(listener or on_stderr)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def say(message: str) -> None:
    if (listener := _LISTENER.get()) is not None:
        listener(message)

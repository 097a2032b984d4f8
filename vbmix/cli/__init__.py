"""The `vbmix` command. It imports next to nothing, so that Ctrl-C is handled from the start."""

import gc
import io
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext

import lazy_loader

from vbmix.cli.interrupts import INTERRUPTED, FitFailedError, ending_on_interrupt

__getattr__ = lazy_loader.attach(__name__, [], {"parser": ["app", "fit", "impute", "predict"]})[0]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, 1 if the fit failed, 2 for bad input, or 130 if interrupted.

    Without `arguments` the command is the whole process, which Ctrl-C then ends.
    """
    with ending_on_interrupt() if arguments is None else nullcontext():
        return _run(sys.argv[1:] if arguments is None else arguments)


def _run(arguments: Sequence[str]) -> int:
    gc.set_threshold(100_000)  # imports make millions of objects, and nearly no garbage
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show
    try:
        from vbmix.cli.parser import dispatch

        return dispatch(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # as after `| head`
        return 0
    except KeyboardInterrupt:
        return INTERRUPTED
    except (ValueError, OSError, MemoryError, FitFailedError) as error:
        print(f"vbmix: {str(error) or 'Out of memory. Try --stream.'}", file=sys.stderr)
        return 1 if isinstance(error, FitFailedError) else 2

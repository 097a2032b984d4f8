"""`jax.jit`, tuned for programs of many small operations, where compiling is most of the wait."""

import contextlib
import functools
import gc
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax

from vbmix.core import programs
from vbmix.core.pytree import is_concrete

F = TypeVar("F", bound=Callable[..., Any])

# This pass takes a quarter of the time to compile a fit, and gains nothing here.
_ALWAYS = (
    ("xla_disable_hlo_passes", "while-loop-invariant-code-motion"),
    ("xla_cpu_prefer_vector_width", 512),  # a sixth faster, on processors that have such vectors
)
# The older code generator takes half as long but vectorises less, which suits small arrays.
_WHEN_SMALL = (("xla_cpu_use_fusion_emitters", False),)
_SMALL_SIZE = 8192
_NEXT_LOOK = [0.0]  # when `_make_room` next counts


def refuse_if_forked() -> None:
    """Call before using JAX, whose threads a forked process lacks and would wait for."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process was forked after vbmix had started JAX, which cannot run here. Start "
            "workers with multiprocessing.get_context('spawn')."
        )


_first_process = functools.cache(os.getpid)


def is_eager(arguments: Any) -> bool:
    """Whether a call with these arguments runs now, outside any `jit`, `vmap` or `grad`."""
    refuse_if_forked()
    return is_concrete(arguments) and is_concrete(jax.device_put(0))


def quick_jit(function: F, static_argnums: int | tuple[int, ...] = (), *, brief: bool = False) -> F:
    """Like `jax.jit`, for positional arguments.

    Only an outermost call can pass options to XLA; the others compile with their caller.
    `brief` marks a function that runs for less time than it takes to compile, whatever its input.
    """
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
    jit = functools.partial(jax.jit, function, static_argnums=static)
    nested, tuned = jit(), functools.cache(lambda wanted: jit(compiler_options=_known(wanted)))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not is_eager(arguments):
            return nested(*arguments)
        largest = max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
        outermost = functools.partial(
            tuned, _ALWAYS + _WHEN_SMALL * (brief or largest <= _SMALL_SIZE)
        )
        if (folder := programs.FOLDER.get()) is None:
            _make_room()
            return outermost()(*arguments)
        identity = [_name(value) for value in (function, *(arguments[i] for i in static))]
        traced = [value for position, value in enumerate(arguments) if position not in static]
        program = programs.fetch(
            folder, identity, traced, lambda: outermost().lower(*arguments).compile()
        )
        return program(*traced)

    return call  # type: ignore[return-value]


def _make_room() -> None:
    """Drop JAX's compiled programs before they use up Linux's allowance of memory mappings.

    Each takes hundreds, and a process that runs out, after fitting some dozens of shapes, crashes.
    """
    if time.monotonic() < _NEXT_LOOK[0]:
        return
    _NEXT_LOOK[0] = time.monotonic() + 5
    with contextlib.suppress(OSError):
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > 0.7 * allowed:
            jax.clear_caches()
            gc.collect()


def _name(value: Any) -> str:
    """A static argument, named in the same way in every process."""
    return f"{value.__module__}.{value.__qualname__}" if callable(value) else repr(value)


@functools.cache
def _known(wanted: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """The options that this version of XLA knows."""
    known = {}
    for name, value in wanted if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known

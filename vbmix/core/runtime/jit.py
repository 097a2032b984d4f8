"""`jax.jit`, tuned for programs of many small operations, where compiling is most of the wait."""

import contextlib
import functools
import gc
import math
import os
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

import jax

from vbmix.core.pytree import is_concrete
from vbmix.core.runtime import compile_cache

F = TypeVar("F", bound=Callable[..., object])

# This pass takes a quarter of the time to compile a fit, and gains nothing here.
_ALWAYS = (
    ("xla_disable_hlo_passes", "while-loop-invariant-code-motion"),
    ("xla_cpu_prefer_vector_width", 512),  # a sixth faster, on processors that have such vectors
)
# The older code generator takes half as long but vectorises less, which suits small arrays.
_WHEN_SMALL = (("xla_cpu_use_fusion_emitters", False),)
# Without LLVM's optimiser, compiling takes a third as long and running two to four times as long.
_WHEN_TINY = (("xla_backend_optimization_level", 0), ("xla_cpu_parallel_codegen_split_count", 1))
# Its lowest level does as well as the default on a short program, and compiles in half the time.
_WHEN_SHORT = (("xla_backend_optimization_level", 1), ("xla_cpu_parallel_codegen_split_count", 1))

Work = Literal["rowless", "brief", "short", "once", "hot"]
# For each kind of work, the size of the largest array up to which it is tiny, and small.
_SIZES: dict[Work, tuple[float, float]] = {
    "rowless": (math.inf, math.inf),  # on parameters alone
    "brief": (32_768, math.inf),  # runs for less time than it takes to compile
    "short": (0, math.inf),  # a loop of a few dozen operations
    "once": (2048, 65_536),  # a pass that is made a few times
    "hot": (0, 8192),  # where a fit spends its time
}
_BRIEFLY = (2**19, math.inf)
_IS_BRIEF = ContextVar("whether compiling would outlast the work", default=False)
_UNKNOWN: set[tuple[str, str | int]] = set()  # the options that this version of XLA has refused
_OURS: list[Any] = []  # every function that `quick_jit` has made
_NEXT_LOOK = [0.0]  # when `_make_room` next counts


@contextlib.contextmanager
def few_passes(cheap: bool = True) -> Iterator[None]:
    """Within this block programs make few passes, so only a large table earns optimisation.

    The caller says if the passes are not `cheap` for a table of their size.
    """
    token = _IS_BRIEF.set(cheap)
    try:
        yield
    finally:
        _IS_BRIEF.reset(token)


def refuse_if_forked() -> None:
    """Call before using JAX, whose threads a forked process lacks and would wait for."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process was forked after vbmix had started JAX, which cannot run here. Start "
            "workers with multiprocessing.get_context('spawn')."
        )


_first_process = functools.cache(os.getpid)


def is_eager(arguments: object) -> bool:
    """Whether a call with these arguments runs now, outside any `jit`, `vmap` or `grad`."""
    refuse_if_forked()
    return is_concrete(arguments) and is_concrete(jax.device_put(0))


def quick_jit(function: F, static_argnums: int | tuple[int, ...] = (), work: Work = "once") -> F:
    """Like `jax.jit`, for positional arguments.

    Only an outermost call can pass options to XLA; the others compile with their caller. They
    depend on sizes and never on timings, since they can change the last digits of a result.
    """
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    def jit(**options: Any) -> Any:
        _OURS.append(jax.jit(function, static_argnums=static, **options))
        return _OURS[-1]

    nested, tuned = jit(), functools.cache(lambda known: jit(compiler_options=dict(known)))

    @functools.wraps(function)
    def call(*arguments: object) -> object:
        if not is_eager(arguments):
            return nested(*arguments)
        _make_room()
        largest = max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
        sizes = max(_SIZES[work], _BRIEFLY) if _IS_BRIEF.get() else _SIZES[work]
        tiny, small = (largest <= size for size in sizes)
        wanted = (
            _ALWAYS + _WHEN_SMALL * small + (_WHEN_TINY * tiny or _WHEN_SHORT * (work == "short"))
        )
        wanted = wanted if jax.default_backend() == "cpu" else ()
        traced = [value for position, value in enumerate(arguments) if position not in static]
        identity = (function, wanted, *(arguments[position] for position in static))

        def run() -> object:
            program = tuned(tuple(option for option in wanted if option not in _UNKNOWN))
            result = compile_cache.call(
                identity, traced, lambda: program.lower(*arguments).compile()
            )
            return program(*arguments) if result is None else result

        try:
            return run()
        except jax.errors.JaxRuntimeError:
            # Options differ between versions of XLA, and asking first would compile for each.
            if not (refused := {o for o in wanted if o not in _UNKNOWN and not _is_known(*o)}):
                raise
            _UNKNOWN.update(refused)
            return run()

    return cast(F, call)


def _make_room() -> None:
    """Drop vbmix's compiled programs before they use up Linux's allowance of memory mappings.

    Each takes hundreds, and a process that runs out, after fitting some dozens of shapes, crashes.
    """
    if _is_short_of_mappings():
        compile_cache.LOADED.clear()
        for program in _OURS:
            program.clear_cache()
        gc.collect()


def _is_short_of_mappings() -> bool:
    if time.monotonic() >= _NEXT_LOOK[0]:
        _NEXT_LOOK[0] = time.monotonic() + 5
        with contextlib.suppress(OSError):
            allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
            return Path("/proc/self/maps").read_bytes().count(b"\n") > 0.7 * allowed
    return False


@functools.cache
def _is_known(name: str, value: str | int) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True

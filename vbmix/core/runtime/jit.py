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
from jax.ad_checkpoint import checkpoint_name

from vbmix.core.pytree import is_concrete, to_numpy
from vbmix.core.runtime import compile_cache

F = TypeVar("F", bound=Callable[..., object])

# This pass takes a quarter of the time to compile a fit, and gains nothing here.
_ALWAYS = (
    ("xla_disable_hlo_passes", "while-loop-invariant-code-motion"),
    ("xla_cpu_prefer_vector_width", 512),  # a sixth faster, on processors that have such vectors
)
# The older code generator takes half as long but vectorises less, which suits small arrays.
_WHEN_SMALL = (("xla_cpu_use_fusion_emitters", False),)
# This library's threads cost a loop over small arrays a quarter of its time.
_WHEN_SMALL_AND_HOT = (("xla_cpu_experimental_ynn_fusion_type", ""),)
# LLVM's level 0 compiles in a tenth of the default's time and runs four times slower. Level 1 takes
# a third of the time, and runs nearly as fast.
_AT_LEVEL = {
    level: (("xla_backend_optimization_level", level), ("xla_cpu_parallel_codegen_split_count", 1))
    for level in (0, 1)
}
_DEFAULT_LEVEL, _LARGE = 2, 2**19

Work = Literal["rowless", "brief", "short", "once", "hot"]
# For each kind of work, the size of the largest array up to which it gets level 0, level 1, and the
# older code generator.
_SIZES: dict[Work, tuple[float, float, float]] = {
    "rowless": (math.inf, math.inf, math.inf),  # on parameters alone
    "brief": (65_536, math.inf, math.inf),  # runs for less time than it takes to compile
    "short": (0, math.inf, math.inf),  # a loop of a few dozen operations
    "once": (6144, _LARGE, 2**18),  # a pass that is made a few times
    "hot": (0, 0, 8192),  # where a fit spends its time
}
_MOST_LEVEL = ContextVar("the highest level that the work repays", default=_DEFAULT_LEVEL)
_UNKNOWN: set[tuple[str, str | int]] = set()  # the options that this version of XLA has refused
_OURS: list[Any] = []  # every function that `quick_jit` has made
_NEXT_LOOK = [0.0]  # when `_make_room` next counts


@contextlib.contextmanager
def few_passes(level: int = 0) -> Iterator[None]:
    """Within this block programs make few passes, so only a large table is optimised further."""
    token = _MOST_LEVEL.set(level)
    try:
        yield
    finally:
        _MOST_LEVEL.reset(token)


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
    # Naming a constant does no work on a device, and gives a tracer under `jit`.
    return is_concrete(arguments) and is_concrete(checkpoint_name(0, "probe"))


def full_precision(function: F) -> F:
    """The matrix products of `function` keep all their bits.

    By default a recent GPU keeps 10 bits of float32 operands, with which a fit does not converge.
    """

    @functools.wraps(function)
    def call(*arguments: object, **keywords: object) -> object:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return cast(F, call)


def in_float64(method: F) -> F:
    """`method` computes in 64 bits with kept programs, and returns NumPy, whatever JAX's mode."""

    @functools.wraps(method)
    def call(*arguments: object, **keywords: object) -> object:
        if not is_eager([v for v in (*arguments, *keywords.values()) if isinstance(v, jax.Array)]):
            raise TypeError(
                f"{method.__name__} runs on the host, and cannot be traced. Call it first and "
                "use its result under jit, or trace vbmix.fit."
            )
        with jax.enable_x64(True), compile_cache.keep_programs():
            return to_numpy(method(*arguments, **keywords))

    return cast(F, call)


def in_float64_if_eager(method: F) -> F:
    """`in_float64`, for a method of a result that may be traced too."""
    on_host = in_float64(method)

    @functools.wraps(method)
    def call(*arguments: object, **keywords: object) -> object:
        if not is_eager((arguments, keywords)):
            # NumPy's float64 fields would not follow JAX's mode through a gradient.
            result = jax.tree.map(jax.numpy.asarray, arguments[0])
            return full_precision(method)(result, *arguments[1:], **keywords)
        return on_host(*arguments, **keywords)

    return cast(F, call)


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

    @full_precision  # outside `jit`, which would otherwise compile for each caller's precision
    @functools.wraps(function)
    def call(*arguments: object) -> object:
        if not is_eager(arguments):
            return nested(*arguments)
        _make_room()
        largest = max(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
        wanted = _options(work, largest) if jax.default_backend() == "cpu" else ()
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


def compiler_options(n_cells: int = 0) -> dict[str, str | int]:
    """The options with which vbmix compiles a fit, for a `jax.jit` of your own.

    Args:
        n_cells: the size of one table. Under about 8,000 cells compiling is most of the wait, and
            the options favour that. By default the table is taken to be so small.

    Returns:
        Those that this version of XLA knows, for `compiler_options=`; none unless on a CPU.

    Examples:
        >>> options = vbmix.compiler_options(x.size)
        >>> total = jax.jit(lambda x: fit.log_prob(x).sum(), compiler_options=options)
        >>> print(np.isclose(total(x), fit.log_prob(x).sum()))
        True
    """
    wanted = _options("hot", n_cells) if jax.default_backend() == "cpu" else ()
    return {name: value for name, value in wanted if _is_known(name, value)}


def _options(work: Work, largest: int) -> tuple[tuple[str, str | int], ...]:
    lowest, low, small = (largest <= size for size in _SIZES[work])
    level = 0 if lowest else 1 if low else _DEFAULT_LEVEL
    always = _ALWAYS + _WHEN_SMALL_AND_HOT * (small and work == "hot")
    if largest <= _LARGE and _MOST_LEVEL.get() < _DEFAULT_LEVEL:
        level, small = min(level, _MOST_LEVEL.get()), True
    level = 0 if jax.config.values["jax_disable_most_optimizations"] else level
    return always + _WHEN_SMALL * small + _AT_LEVEL.get(level, ())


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

"""`jax.jit`, tuned for programs of many small operations, where compiling is most of the wait."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from vbmix.core.pytree import is_concrete

F = TypeVar("F", bound=Callable[..., Any])

# Together these about halve the time XLA takes to compile a fit for the CPU.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    "xla_cpu_use_fusion_emitters": False,
}


def is_eager(arguments: Any) -> bool:
    """Whether a call with these arguments runs now, outside any `jit`, `vmap` or `grad`."""
    return is_concrete(arguments) and is_concrete(jax.device_put(0))


def quick_jit(function: F, **settings: Any) -> F:
    """Like `jax.jit`. Only an outermost call can pass options; others compile with their caller."""
    nested = jax.jit(function, **settings)
    outermost = functools.cache(lambda: jax.jit(function, compiler_options=_options(), **settings))

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        chosen = outermost() if is_eager((arguments, keywords)) else nested
        return chosen(*arguments, **keywords)

    return call  # type: ignore[return-value]


@functools.cache
def _options() -> dict[str, Any]:
    """The options that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known

"""Immutable records that JAX can trace."""

import dataclasses
import inspect
from collections.abc import Hashable, Iterable
from types import ModuleType
from typing import Any, NoReturn, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from vbmix._renaming import current_fields, inherit_former_attributes
from vbmix.core.types import Flag

T = TypeVar("T")

FORMAT_VERSION = 5  # of saved files and checkpoints; docs/file-format.md says when to raise it

# The default of a field that is always filled in, but comes after fields that have defaults.
UNSET: Any = None

# Saved files name their classes; only the ones registered here can be rebuilt.
RECORD_TYPES: dict[str, type["Record"]] = {}


def static(*, default: object = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING) -> Any:
    """Mark a field as structure: it must be hashable, and a new value compiles anew.

    Args:
        default: the field's default. If left out, the field is required.
        kw_only: whether it must be given by name. If left out, it follows the class.

    Returns:
        A dataclass field, for the body of a `Record`.

    Examples:
        >>> class Settings(vbmix.extend.Record):
        ...     size: int = vbmix.extend.static(default=3)
        >>> Settings().size, jax.tree.leaves(Settings())
        (3, [])
    """
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def added(
    version: int, *, default: object = None, static: bool = False, kw_only: bool = True
) -> Any:
    """Mark a field that is new in this format version.

    Older files, checkpoints and pickles lack it, so `default` must mean what they meant.
    """
    metadata = {"static": static, "added": version}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Record:
    """Base class that makes each subclass a frozen dataclass and a pytree.

    Annotated fields are leaves that JAX traces, unless they are marked `static`.

    Examples:
        >>> class Line(vbmix.extend.Record):
        ...     slope: float
        >>> jax.tree.map(lambda leaf: 2 * leaf, Line(1.5))
        Line(slope=3.0)
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in inspect.get_annotations(cls).keys() - vars(cls).keys():
            if inspect.isfunction(getattr(cls, name, None)):  # a base's method is no default
                setattr(cls, name, dataclasses.field())
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        def flatten(record: Record) -> tuple[list[object], tuple[Hashable, ...]]:
            leaves = [getattr(record, name) for name in traced]
            return leaves, tuple([getattr(record, name) for name in fixed])

        def with_keys(record: Record) -> tuple[list[tuple[object, object]], tuple[Hashable, ...]]:
            leaves, structure = flatten(record)
            return list(zip(keys, leaves, strict=True)), structure

        def unflatten(structure: tuple[Hashable, ...], leaves: Iterable[object]) -> Record:
            # JAX rebuilds records around placeholders, which __post_init__ must not judge.
            record = object.__new__(cls)
            vars(record).update(zip(fixed + traced, (*structure, *leaves), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
        if cls.__module__.startswith("vbmix."):
            RECORD_TYPES[cls.__name__] = cls
        inherit_former_attributes(cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(current_fields(type(self), state))

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    def replace(self, **changes: object) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore


def unwritten(record: Record, method: str, advice: str = "") -> NotImplementedError:
    """The error for a method of a protocol that a family has left out."""
    advice = advice or "docs/extending.md says how to write it."
    return NotImplementedError(f"{type(record).__name__} has no method `{method}`. {advice}")


def is_concrete(tree: object) -> bool:
    """Whether every leaf has a value that can be inspected now."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(on_host: bool) -> ModuleType:
    """NumPy for work on the host, which compiles nothing, and otherwise `jax.numpy`."""
    return np if on_host else jnp


def to_numpy(tree: T) -> T:
    """Writable NumPy copies of the JAX arrays in a pytree. Random keys stay as they are."""

    def convert(leaf: object) -> object:
        plain = isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(
            leaf.dtype, jax.dtypes.prng_key
        )
        return np.array(leaf) if plain else leaf

    return jax.tree.map(convert, tree)


def to_jax(tree: T) -> T:
    """The concrete leaves on the default device. `jax.device_put` mixes up several traced ones."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if is_concrete(leaf) else leaf, tree)


def select(condition: Flag, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    import chex  # slow to import, and a kept program needs no tracing

    chex.assert_trees_all_equal_structs(if_true, if_false)
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def add(first: T, second: T) -> T:
    """Sum two pytrees of statistics."""
    return jax.tree.map(jnp.add, first, second)


def stack(trees: list[T]) -> T:
    """Concrete pytrees of one structure as one, with a leading axis as `jax.vmap` would give."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def zeros_like(shapes: T) -> T:
    """Zeros for a pytree of arrays, or of the shapes that `jax.eval_shape` returns."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


@jax.custom_jvp
def not_constant(tree: T) -> T:
    """If a table is a constant of an enclosing jit, XLA would sort it while compiling, slowly."""
    return jax.lax.optimization_barrier(tree)


# JAX 0.12 fails to transpose a barrier on the tangents, which need none.
not_constant.defjvp(lambda inputs, changes: (not_constant(*inputs), *changes))


def without_gradient(tree: T, reason: str) -> T:
    """`tree`. Differentiating through it raises a TypeError that gives the `reason`."""

    def refuse(*_: object) -> NoReturn:
        raise TypeError(
            f"{reason} To hold the result fixed, use jax.lax.stop_gradient on the inputs."
        )

    same = jax.custom_jvp(lambda leaf: leaf)
    same.defjvp(refuse)
    return jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else same(leaf), tree)

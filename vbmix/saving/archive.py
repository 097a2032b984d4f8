"""Save and load fits and bin counts. docs/file-format.md describes the file."""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import jax
import numpy as np

import vbmix
from vbmix._renaming import current_fields
from vbmix.core.columns.column import Column
from vbmix.core.columns.schema import Schema
from vbmix.core.pytree import FORMAT_VERSION, RECORD_TYPES, Record
from vbmix.core.runtime.files import atomic_write
from vbmix.saving.checks import Entries, TooLargeError, allowance, check_shapes

Node: TypeAlias = dict[str, Any] | str | float | None  # JSON, which a file may fill with anything

_SAVABLE = {
    "StudentFit": ("StudentMixture", "StudentFit"),
    "ClassifierFit": ("StudentMixture", "ClassifierFit"),
    "ClusterFit": ("StudentMixture", "ClusterFit"),
    "ImputerFit": ("StudentMixture", "ImputerFit"),
    "DetectorFit": ("StudentMixture", "DetectorFit"),
    "LaplaceFit": ("LaplaceMixture", "LaplaceFit"),
    "GTMFit": ("GTM", "GTMFit"),
    "BinMarginalFit": ("BinMarginalMixture", "BinMarginalFit"),
    "BinCounts": ("BinCounts",),
    "StudentEnsemble": ("StudentMixture", "ClassifierFit", "ClusterFit", "StudentEnsemble"),
    "Ensemble": ("LaplaceMixture", "GTM", "BinMarginalMixture", "Ensemble"),
}
_RENAMED_RECORDS = {"View": "FeatureTransform", "Member": "BaseLearner"}
_MISFITS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError)


def save(path: str | os.PathLike[str], fit: Record) -> None:
    """Write a fit, a job's result, an ensemble or counts to exactly `path`, whole or not at all.

    Args:
        path: the file, which is an .npz archive whatever its suffix. One that exists is replaced.
        fit: what to write. For an estimator, give its `result_`, or its `fit_` if it has none.

    Examples:
        >>> vbmix.save("fit.npz", fit)
        >>> print(np.array_equal(vbmix.load("fit.npz").trace, fit.trace, equal_nan=True))
        True
    """
    content = to_bytes(fit)
    with atomic_write(path) as file:
        file.write(content)


def to_bytes(fit: Record) -> bytes:
    """The contents of the file that `save` writes."""
    _check_own(fit, "This")
    _check_own(getattr(fit, "model", None), "fit.model")
    if type(fit).__name__ not in _SAVABLE or not isinstance(fit, Record):
        own = "result_" if hasattr(type(fit), "result_") else "fit_"
        advice = f" For an estimator, save its {own}." if hasattr(fit, "get_params") else ""
        raise TypeError(
            "Only a fit, a job's result, an ensemble or BinCounts can be saved, "
            f"not a {type(fit).__name__}.{advice}"
        )
    arrays: dict[str, np.ndarray] = {}
    header = {
        "format": "vbmix",
        "format_version": FORMAT_VERSION,
        "written_by": vbmix.__version__,
        "content": _encode(fit, "counts" if type(fit).__name__ == "BinCounts" else "fit", arrays),
    }
    buffer = io.BytesIO()
    np.savez_compressed(buffer, header=json.dumps(header), **arrays)  # type: ignore[arg-type]
    if sum(array.nbytes + 1024 for array in arrays.values()) > allowance(buffer.tell()):
        # So regular that `load` would refuse it, as a grid of empty bins can be.
        np.savez(buffer := io.BytesIO(), header=json.dumps(header), **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. It holds NumPy arrays, so no digit is lost; no code is run.

    The result is of whichever class was saved. Only the arrays that the header names are read,
    once their sizes and shapes have been checked.

    Args:
        path: a file that `save` wrote.

    Examples:
        >>> vbmix.save("fit.npz", fit)
        >>> type(vbmix.load("fit.npz")).__name__
        'StudentFit'
    """
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a vbmix file: it is not an .npz archive.")
        with _blaming(path):
            entries = Entries(path, zipfile.ZipFile(file))
            text = _header_text(entries)
        content, version = _parse_header(path, text)
        with _blaming(path):
            return _read_content(entries, content, version)


@contextmanager
def _blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Whatever goes wrong while following the file is the file's fault."""
    try:
        yield
    except TooLargeError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from error
    except _MISFITS as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise ValueError(f"{path} is damaged: its parts do not fit together ({cause}).") from error


def _header_text(entries: Entries) -> str:
    if "header" not in entries:
        return ""
    entries.check_size(["header"])
    shape, dtype = entries.outline("header")
    return str(entries.read("header")) if not shape and dtype.kind == "U" else ""


def _read_content(entries: Entries, content: Node, version: int) -> Record:
    if not isinstance(content, dict):
        raise ValueError("its header has no content")
    for name in _SAVABLE[content["record"]]:
        getattr(vbmix, name)  # importing a family registers its records
    named: set[str] = set()

    def outlined(name: str) -> jax.ShapeDtypeStruct:
        shape, dtype = entries.outline(name)
        if dtype.kind not in "biuf":
            raise ValueError(f"{name} holds {dtype}, not numbers")
        named.add(name)
        return jax.ShapeDtypeStruct(shape, dtype)

    outline = _decode(content, outlined, version)
    entries.check_size(named)
    check_shapes(outline)
    arrays = {name: entries.read(name) for name in named}
    return _decode(content, arrays.__getitem__, version)


def _parse_header(path: str | os.PathLike[str], text: str) -> tuple[Node, int]:
    try:
        header = json.loads(text)
        version = header["format_version"] if header["format"] == "vbmix" else None
    except (KeyError, TypeError, ValueError, RecursionError):
        version = None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} is not a vbmix file: it has no vbmix header.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this vbmix "
            "reads. Upgrade vbmix."
        )
    return header.get("content"), version


def _check_own(value: object, name: str) -> None:
    kind = type(value)
    if isinstance(value, Record) and RECORD_TYPES.get(kind.__name__) is not kind:
        raise TypeError(
            f"{name} is a {kind.__name__}, a class from outside vbmix. A saved file holds no code, "
            "so it could not be loaded. Use pickle, or replace it with one of vbmix's own."
        )


def _encode(value: object, name: str, arrays: dict[str, np.ndarray]) -> Node:
    _check_own(value, name)
    if isinstance(value, Record):
        # An optimiser is code. Only further fitting needs it, so it is left out.
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}  # type: ignore[arg-type]
        fields.update({"optimizer": None} if "optimizer" in fields else {})
        encoded = {key: _encode(item, f"{name}.{key}", arrays) for key, item in fields.items()}
        return {"record": type(value).__name__, "fields": encoded}
    if isinstance(value, Schema):
        return {"schema": [dataclasses.asdict(column) for column in value]}
    if type(value) is tuple:
        return {"tuple": [_encode(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]}
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return {"key": _encode(jax.random.key_data(value), name, arrays)}
    if isinstance(value, np.generic) and value.dtype.kind != "f":
        return value.item()
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        arrays[name] = np.asarray(value)
        return {"array": name}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"{name} is a {type(value).__name__}, which cannot be saved.")


def _decode(node: Node, array: Callable[[str], object], version: int) -> Any:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return array(node["array"])
    if "key" in node:
        bits = _decode(node["key"], array, version)
        if isinstance(bits, jax.ShapeDtypeStruct):
            return jax.eval_shape(jax.random.wrap_key_data, bits)
        return jax.random.wrap_key_data(bits)
    if "schema" in node:
        return Schema(tuple(Column(**column) for column in node["schema"]))
    if "tuple" in node:
        return tuple(_decode(item, array, version) for item in node["tuple"])
    name = str(node["record"])
    kind = RECORD_TYPES[_RENAMED_RECORDS.get(name, name)]
    fields = current_fields(kind, node["fields"])
    # As when JAX rebuilds a record, its checks are skipped: a batch of models would fail them.
    record = object.__new__(kind)
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        since = field.metadata.get("added", 1)  # version 4 gained its fields one by one
        newer = since > version or (since == 4 and field.name not in fields)
        value = field.default if newer else _decode(fields[field.name], array, version)
        vars(record)[field.name] = value
    return record

"""Save and load fits and bin counts. docs/file-format.md describes the file."""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

import vbmix
from vbmix.core.atomic import atomic_write
from vbmix.core.pytree import FORMAT_VERSION, RECORD_TYPES, Record
from vbmix.core.schema import Column, Schema

_SAVABLE = {
    "StudentFit": ("StudentMixture", "StudentFit"),
    "ClassifierFit": ("StudentMixture", "ClassifierFit"),
    "ClusterFit": ("StudentMixture", "ClusterFit"),
    "LaplaceFit": ("LaplaceMixture", "LaplaceFit"),
    "GTMFit": ("GTM", "GTMFit"),
    "BinMarginalFit": ("BinMarginalMixture", "BinMarginalFit"),
    "BinCounts": ("BinCounts",),
    "StudentEnsemble": ("StudentMixture", "ClassifierFit", "ClusterFit", "StudentEnsemble"),
    "Ensemble": ("LaplaceMixture", "GTM", "BinMarginalMixture", "Ensemble"),
}


def save(path: str | os.PathLike[str], fit: Any) -> None:
    """Write a fit, an ensemble or a `BinCounts` to exactly `path`, whole or not at all."""
    content = to_bytes(fit)
    with atomic_write(path) as file:
        file.write(content)


def to_bytes(fit: Any) -> bytes:
    """The contents of the file that `save` writes."""
    if type(fit).__name__ not in _SAVABLE or not isinstance(fit, Record):
        advice = " For an estimator, save its fit_." if hasattr(fit, "get_params") else ""
        raise TypeError(
            f"Only a fit, ensemble or BinCounts can be saved, not a {type(fit).__name__}.{advice}"
        )
    arrays: dict[str, Any] = {}
    header = {
        "format": "vbmix",
        "format_version": FORMAT_VERSION,
        "written_by": vbmix.__version__,
        "content": _encode(fit, "counts" if type(fit).__name__ == "BinCounts" else "fit", arrays),
    }
    buffer = io.BytesIO()
    np.savez_compressed(buffer, header=json.dumps(header), **arrays)
    return buffer.getvalue()


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. It holds NumPy arrays, so no digit is lost; no code is run."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a vbmix file: it is not an .npz archive.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive) if "header" in archive else {}
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            ValueError,
            RuntimeError,
        ) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
    header = _read_header(path, arrays)
    try:
        for name in _SAVABLE[header["content"]["record"]]:
            getattr(vbmix, name)  # importing a family registers its records
        return _decode(header["content"], arrays, header["format_version"])
    except (KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: its header does not fit {error}.") from error


def _read_header(path: Any, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    try:
        header = json.loads(str(arrays["header"]))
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
    return header


def _encode(value: Any, name: str, arrays: dict[str, Any]) -> Any:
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


def _decode(node: Any, arrays: dict[str, np.ndarray], version: int) -> Any:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "key" in node:
        return jax.random.wrap_key_data(_decode(node["key"], arrays, version))
    if "schema" in node:
        return Schema(tuple(Column(**column) for column in node["schema"]))
    if "tuple" in node:
        return tuple(_decode(item, arrays, version) for item in node["tuple"])
    kind = RECORD_TYPES[node["record"]]
    # As when JAX rebuilds a record, its checks are skipped: a batch of models would fail them.
    record = object.__new__(kind)
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        newer = field.metadata.get("added", 1) > version
        value = field.default if newer else _decode(node["fields"][field.name], arrays, version)
        vars(record)[field.name] = value
    return record

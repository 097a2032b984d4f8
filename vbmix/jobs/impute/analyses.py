"""The analyses of m imputed tables as arrays in one order, from models, Series, frames or dicts."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from vbmix.core import checks

_Labels = list[list[object]]  # along each axis; none for a bare array


class FittedModel(Protocol):
    """As in statsmodels. It also has `cov_params()`, or else the standard errors `bse`."""

    @property
    def params(self) -> object: ...


class Analyses(NamedTuple):
    estimates: np.ndarray  # (m, ...)
    variances: np.ndarray  # the same, or (m, k, k) beside (m, k)
    names: tuple[str, ...] | None
    df: float = np.inf


def of_models(models: Any) -> Analyses:
    models = list(models) if np.iterable(models) else []
    if len(models) < 2 or not all(
        hasattr(own, "params") and (hasattr(own, "cov_params") or hasattr(own, "bse"))
        for own in models
    ):
        raise TypeError(
            "pool needs estimates and their variances; or at least 2 fitted models, each with "
            "params, and cov_params() or bse."
        )
    estimates, variances, dfs = zip(*map(_read, models), strict=True)
    return of_estimates(estimates, variances)._replace(df=min(dfs))


def of_estimates(estimates: Any, variances: Any) -> Analyses:
    """In the first table's order. A variance without labels follows its own estimate's."""
    tables, others = _labels(estimates)[:1], _labels(variances)[:1]
    if tables and others and set(tables[0]) == set(others[0]) and tables != others:
        variances = variances.loc[tables[0]]
    values, spreads = _by_table(estimates), _by_table(variances)
    if len(values) < 2 or len(values) != len(spreads):
        raise ValueError(
            "estimates and variances need one entry for each of at least 2 imputations, "
            f"not {len(values)} and {len(spreads)}."
        )
    shape, wanted = values[0][0].shape, values[0][1]
    ordered = []
    for (value, labels), (spread, own) in zip(values, spreads, strict=True):
        ordered_value = _in_order(value, labels, wanted)
        times = 2 if len(shape) == 1 and spreads[0][0].ndim == 2 else 1
        if value.shape != shape or spread.shape != shape * times:
            raise ValueError(
                "estimates and variances need one shape in every table, or (k,) beside a (k, k) "
                f"covariance. The first estimate has {shape}, and a table {value.shape} and "
                f"{spread.shape}."
            )
        if own and labels and set(own[0]).isdisjoint(labels[0]):
            own = []  # pandas' default index, or "var_a" beside "a": only the order can match them
        ordered.append((ordered_value, _in_order(spread, own or labels * times, wanted * times)))
    names = tuple(map(str, wanted[0])) if len(wanted) == 1 else None
    return Analyses(np.stack([q for q, _ in ordered]), np.stack([u for _, u in ordered]), names)


def _read(model: Any) -> tuple[object, object, float]:
    """Its estimates, their covariance, and the degrees of freedom of its own t tests."""
    params = model.params
    spread = model.cov_params if hasattr(model, "cov_params") else model.bse**2
    spread = spread() if callable(spread) else spread
    names = getattr(getattr(model, "model", None), "exog_names", None) or ()
    if np.ndim(params) == 2 and np.shape(spread) == (np.size(params),) * 2:  # several equations
        params = np.asarray(params).ravel("F")
        names = _labels(spread)[0] if _labels(spread) else ()
    if not _labels(params) and len(set(names)) == np.size(params):
        params = dict(zip(names, params, strict=True))
    # Errors that are robust to clusters have fewer than the residuals.
    df = getattr(model, "df_resid_inference", None) or getattr(model, "df_resid", None)
    return params, spread, np.inf if df is None or not getattr(model, "use_t", True) else float(df)


def _labels(value: Any) -> _Labels:
    if isinstance(value, Mapping):
        return [list(value)]
    return [list(axis) for axis in getattr(value, "axes", ())]


def _by_table(values: Any) -> list[tuple[np.ndarray, _Labels]]:
    if checks.is_frame(values):
        return [(row, [list(values.columns)]) for row in np.asarray(values, float)]
    if isinstance(values, Mapping):
        raise TypeError("Give a list with one dict for each table, and not one dict.")
    return [
        (np.asarray(list(own.values()) if isinstance(own, Mapping) else own, float), _labels(own))
        for own in (values if np.iterable(values) else ())
    ]


def _in_order(value: np.ndarray, labels: _Labels, wanted: _Labels) -> np.ndarray:
    for axis, (own, order) in enumerate(zip(labels, wanted, strict=False)):
        if own == order:
            continue
        places = {label: place for place, label in enumerate(own)}
        if odd := sorted(map(repr, set(own) ^ set(order))):
            raise ValueError(
                f"Only some of the estimates and variances have {', '.join(odd[:10])}. "
                "Fit the same terms to every table, with the same levels of each category."
            )
        if not len(own) == len(order) == len(places):
            raise ValueError("Estimates in different orders need names that are not repeated.")
        value = value.take([places[label] for label in order], axis)
    return value

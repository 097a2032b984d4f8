"""Put values into the cells of a table that are not exact."""

from vbmix.core.columns.intervals import CellTable, Intervals, exact
from vbmix.core.pytree import array_module, is_concrete
from vbmix.core.types import HostOrDevice


def filled(x: CellTable, values: HostOrDevice) -> HostOrDevice:
    """The exact cells of `x`, and elsewhere (n, d) `values`. Rounding takes none past a bound."""
    xp, known = array_module(is_concrete((x, values))), exact(x)
    if isinstance(x, Intervals):
        values = xp.where(values < x.lower, x.lower, xp.where(values > x.upper, x.upper, values))
    return xp.where(xp.isnan(known), values, known)

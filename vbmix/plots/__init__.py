"""Plots of fits. Each function draws on the `ax` it is given, or on a new one, and returns it."""

from typing import TYPE_CHECKING

from vbmix.lazy import lazy_exports

if TYPE_CHECKING:
    from vbmix.plots.binned import binned_marginal as binned_marginal
    from vbmix.plots.categories import levels as levels
    from vbmix.plots.gtm import gtm_magnification as gtm_magnification
    from vbmix.plots.gtm import gtm_map as gtm_map
    from vbmix.plots.mixture import clusters as clusters
    from vbmix.plots.objective import agreement as agreement
    from vbmix.plots.objective import sweep as sweep
    from vbmix.plots.objective import trace as trace
    from vbmix.plots.profile import profiles as profiles
    from vbmix.plots.table import cells as cells

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "binned": ["binned_marginal"],
        "categories": ["levels"],
        "gtm": ["gtm_magnification", "gtm_map"],
        "mixture": ["clusters"],
        "objective": ["agreement", "sweep", "trace"],
        "profile": ["profiles"],
        "table": ["cells"],
    },
)

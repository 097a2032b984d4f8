"""The fields of a `CalibratedEnsemble` that 0.2 pickled in another form."""

from typing import Any

from vbmix.core.pytree import stack
from vbmix.jobs.transforms import FeatureTransform, NormalScores


class Lens:
    """What are now its `dummies` and its `transform`."""

    indicators: object
    scores: tuple[Any, ...]


def in_present_form(fields: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(lens := fields.get("lens"), Lens):
        return fields
    maps = fields["rulers"]  # they were kept one by one
    return {name: value for name, value in fields.items() if name != "lens"} | {
        "dummies": lens.indicators,
        "transform": NormalScores.inverting(lens.scores) if lens.scores else FeatureTransform(),
        "rulers": stack(maps) if maps else None,
    }

"""The parts from which a new model family is built. docs/extending.md has an example."""

from vbmix.core.data.blocks import sum_rows
from vbmix.core.data.frame import Frame, robust_frame
from vbmix.core.data.layout import Block
from vbmix.core.density import Density
from vbmix.core.numerics.kmeans import trimmed_kmeans
from vbmix.core.pytree import Record, static

__all__ = [
    "Block",
    "Density",
    "Frame",
    "Record",
    "robust_frame",
    "static",
    "sum_rows",
    "trimmed_kmeans",
]

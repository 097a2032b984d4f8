import re
import sys
from pathlib import Path
from types import ModuleType

import pytest

import vbmix
from tests.tables import KEY, two_blobs

# The family that the manual builds as an example.
PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
manual = sys.modules["manual"] = ModuleType("manual")
exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], vars(manual))

MODELS = {
    "manual": manual.GaussianMixture(2),
    "student": vbmix.StudentMixture(2),
    "factors": vbmix.StudentMixture(2, covariance="factor", n_factors=1),
    "laplace": vbmix.LaplaceMixture(2),
    "gtm": vbmix.GTM((8,)),
    "binned": vbmix.BinMarginalMixture(2),
}


@pytest.fixture(
    scope="session",
    params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in MODELS],
)
def model(request):
    return MODELS[request.param]


@pytest.fixture(scope="session")
def x():
    """Unequal sizes, which histograms alone need to pair the columns."""
    return two_blobs(sizes=(280, 120))[0]


@pytest.fixture(scope="session")
def fit(model, x):
    return vbmix.fit(model, KEY, x)

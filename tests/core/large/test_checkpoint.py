"""Checkpoints that released versions really wrote, and what an identity depends on."""

import gzip
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import vbmix
from tests.io.write_checkpoints import arguments
from vbmix.core.data import layout

pytestmark = pytest.mark.xdist_group("checkpoints")

FOLDER = Path(__file__).parents[2] / "io"
STORED = {
    (version, case): stored
    for version in (1, 2, 3, 4, 5)
    for case, stored in pickle.loads(
        gzip.decompress((FOLDER / f"version_{version}" / "checkpoints.pickle.gz").read_bytes())
    ).items()
}
CONTINUED = ("one gappy column", "from means")  # each costs a compile


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoint"


@pytest.mark.parametrize(("version", "case"), STORED)
def test_a_released_checkpoint_resumes(version, case, path):
    content, trace = STORED[version, case]
    path.write_bytes(content)
    limit, passes = 6 if case in CONTINUED else 3, []
    fit = vbmix.fit_stream(
        **arguments(case), max_iter=limit, checkpoint=path, progress=lambda n, _: passes.append(n)
    )
    assert passes == [4, 5, 6][: limit - 3]
    np.testing.assert_allclose(fit.trace, trace[:limit], rtol=1e-9)


def changes(given):
    x = given["source"].copy()
    x[-1] = 7
    yield from ({"source": x}, {"key": jax.random.key(1)}, {"tol": 1e-11}, {"n_init": 2})
    yield {"weights": np.arange(len(x)) % 2 + 1}
    yield {"start": given["start"][::-1]}
    yield {"start": None}
    for setting in ({"covariance": "tied"}, {"prior": vbmix.Prior(dof=9)}, {"tails": "gaussian"}):
        yield {"model": given["model"].replace(**setting)}


@pytest.mark.parametrize("released", [True, False])
def test_whatever_the_user_changes_is_another_fit(released, path):
    given = arguments("from means") | {"max_iter": 3, "checkpoint": path}
    if released:
        path.write_bytes(STORED[3, "from means"][0])
    vbmix.fit_stream(**given)
    before = path.read_bytes()
    for change in changes(given):
        with pytest.raises(ValueError, match="belongs to another"):
            vbmix.fit_stream(**given | change)
    assert path.read_bytes() == before


@pytest.mark.parametrize("released", [True, False])
def test_the_layout_and_the_chunks_are_no_part_of_an_identity(released, path, monkeypatch):
    given = arguments("from means") | {"max_iter": 3, "checkpoint": path}
    if released:
        path.write_bytes(STORED[3, "from means"][0])
    first = vbmix.fit_stream(**given)
    monkeypatch.setattr(layout, "block_shape", lambda n_rows, *_: (-(-n_rows // 96), 96))
    again = vbmix.fit_stream(**given, chunk_rows=777, progress=pytest.fail)
    np.testing.assert_array_equal(again.trace, first.trace)


def test_a_stream_that_began_from_a_state_of_an_earlier_format_resumes(path):
    given = arguments("from means") | {"max_iter": 3}
    state = vbmix.fit_stream(**given).state.replace(column_gaps=None)
    first, again = (vbmix.fit_stream(**given | {"start": state}, checkpoint=path) for _ in range(2))
    assert jax.tree.structure(first) == jax.tree.structure(again)


def test_a_subclass_says_what_its_state_was_in_an_earlier_format(path):
    asked = []

    class StudentMixture(vbmix.StudentMixture):
        def as_of_version(self, state, version):
            asked.append(version)
            return super().as_of_version(state, version)

    path.write_bytes(STORED[4, "scattered"][0])
    given = arguments("scattered") | {"model": StudentMixture(2)}
    assert vbmix.fit_stream(**given, max_iter=3, checkpoint=path).n_iter == 3 and asked == [4]

"""What a type checker makes of the public API. `mypy` checks this file, and nothing runs it."""

from typing import assert_type

import numpy as np
import polars as pl
from jax import Array

import vbmix
from vbmix.gtm.state import GTMState
from vbmix.student.state import Statistics, StudentState


def each_model_gives_its_own_fit(key: Array, x: np.ndarray, counts: vbmix.BinCounts) -> None:
    assert_type(vbmix.fit(vbmix.StudentMixture(3), key, x), vbmix.StudentFit)
    assert_type(vbmix.fit(vbmix.LaplaceMixture(3), key, x), vbmix.LaplaceFit)
    assert_type(vbmix.fit(vbmix.GTM(), key, x), vbmix.GTMFit)
    assert_type(vbmix.fit(vbmix.BinMarginalMixture(3), key, counts), vbmix.BinMarginalFit)
    assert_type(vbmix.fit_stream(vbmix.GTM(), key, x), vbmix.GTMFit)
    sweep = vbmix.sweep_components(vbmix.LaplaceMixture(1), key, x, [1, 2])
    assert_type(sweep.best, vbmix.LaplaceFit)


def a_fit_knows_its_model_and_state(fit: vbmix.StudentFit, gtm: vbmix.GTMFit) -> None:
    assert_type(fit.model, vbmix.StudentMixture)
    assert_type(fit.state, StudentState)
    assert_type(gtm.state, GTMState)
    assert_type(gtm.average().member(0), vbmix.GTMFit)


def the_steps_keep_the_state(model: vbmix.StudentMixture, key: Array, data: vbmix.Data) -> None:
    state = model.init(key, data)
    assert_type(model.step(state, data), tuple[StudentState, vbmix.Info])
    assert_type(model.statistics(state, data), Statistics)


def tables_come_in_many_forms(key: Array, x: Array, frame: pl.DataFrame) -> None:
    model = vbmix.StudentMixture(3, prior=vbmix.Prior(mean=[0, 0], scale=np.eye(2)))
    fit = vbmix.fit(model, key, frame, weights=frame["weight"], labels=[0, 1, -1])
    assert_type(vbmix.fit(model, key, vbmix.prepare(x), start=fit).means, Array)
    assert_type(fit.predict(frame), Array)
    assert_type(fit.predict([[1.0, None]]), Array)

"""Go on from the checkpoint of a streamed cluster job, whichever release wrote it."""

import os
from functools import partial
from pathlib import Path

import jax
import numpy as np

from vbmix.core.columns.codes import holds_level, split
from vbmix.core.fit import as_fit
from vbmix.core.large.checkpoint import Checkpoint, JobCheckpoint, OtherFitError
from vbmix.core.loop import from_point
from vbmix.core.run import Run
from vbmix.jobs.cluster.mixture import fit_stream_to_labels
from vbmix.jobs.request import Request
from vbmix.student.categorical import CONCENTRATION
from vbmix.student.result import StudentFit
from vbmix.student.search.init import labelled_state


def resume(
    request: Request, pilot: Request, allowed: tuple[int, ...]
) -> tuple[Request, StudentFit | None]:
    """The request with its checkpoint marked as this job's; and the fit, if one was begun."""
    if request.checkpoint is None:
        return request, None
    path = Path(request.checkpoint)
    n_clusters = allowed[0] if len(allowed) == 1 else None
    settings = {"clusters": n_clusters or allowed or None, "covariance": request.covariance}

    def writing(target: str | os.PathLike[str]) -> Request:
        own = JobCheckpoint(os.fspath(target), dict(settings))
        return request.replace(solve=partial(request.solve, checkpoint=own))

    if not path.exists():
        return writing(path), None
    saved = Checkpoint.read(path)
    if saved.version >= 4:
        return writing(path), fit_stream_to_labels(writing(path), _stored(saved, pilot, path)[0])
    if len(allowed) > 1:
        raise OtherFitError(path)
    if request.has_factors:  # which no earlier release had
        request, pilot = (one.replace(covariance="full") for one in (request, pilot))
    try:
        return request, request.fit(request.model(n_clusters or 1))
    except OtherFitError:
        if not (request.schema and request.schema.levels):
            raise
    # With categories, 0.2 may have been fitting to labels that only its own search could give. The
    # mixture that it had reached gives nearly the same.
    latest = _stored(saved, pilot, path)[1]
    if latest.model.n_components != n_clusters or not _was_fitted_to(latest, request, pilot):
        raise OtherFitError(path)
    request.say(f"Going on from the classes of an earlier release's checkpoint, in {path}.4.")
    return request, fit_stream_to_labels(writing(f"{path}.4"), latest)


def _was_fitted_to(fit: StudentFit, request: Request, pilot: Request) -> bool:
    """Whether a fit has this table's number of rows, counts of levels and medians."""
    n_rows, found = 0, np.zeros(sum(fit.levels))
    for chunk in request.chunks():
        codes = np.asarray(split(chunk, fit.levels)[1])
        n_rows += int(np.sum(~np.isnan(chunk).all(axis=1)))
        found += np.sum(holds_level(codes, fit.levels), axis=0)
    counts, frame = np.asarray(fit.state.counts), jax.tree.map(np.asarray, fit.frame)
    held = np.sum(np.exp(np.asarray(fit.state.posterior.log_levels)) - CONCENTRATION, axis=0)
    medians = np.nanmedian(split(pilot.x, fit.levels)[0], axis=0) - frame.origin - frame.centre
    slack = 0.5 + 1e-4 * n_rows  # SQUAREM may have left the sums a little off
    return bool(
        abs(counts.sum() - n_rows) < slack
        and np.all(np.abs(found - held) < counts[-1] + slack)
        and np.all(np.abs(medians) < frame.spread * (0.2 + frame.resolution))
    )


def _stored(saved: Checkpoint, pilot: Request, path: Path) -> tuple[StudentFit, StudentFit]:
    """The mixture that the passes began from, and the one that they had reached."""
    model = pilot.model(1)
    data = pilot.prepared(np.zeros(pilot.n_rows))
    like = jax.eval_shape(labelled_state, model, pilot.key, data.unnamed())
    try:
        first, (point, *run) = saved.first_state(model.as_of_version(like, saved.version))
        model = model.replace(n_components=len(first.posterior.mean))
        like = jax.eval_shape(labelled_state, model, pilot.key, data.unnamed())
    except (ValueError, TypeError):
        raise OtherFitError(path) from None
    if vars(jax.tree.map(np.shape, like.posterior)) != vars(
        jax.tree.map(np.shape, first.posterior)
    ):
        raise OtherFitError(path)
    states = first, from_point(model, first)(point)
    begun, reached = (as_fit(model, Run(state, *run[:4]), None, pilot.schema) for state in states)  # type: ignore[arg-type]
    return begun, reached

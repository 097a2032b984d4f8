"""What the estimators of the four jobs share: tables as they come, and a request for a job."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from vbmix.core.checks import is_frame
from vbmix.core.columns.cells import Earlier
from vbmix.core.columns.column import Categorical, Overrides
from vbmix.core.columns.containers import holder, is_raw, unlisted
from vbmix.core.columns.intervals import HostCells
from vbmix.core.columns.schema import Schema, described, encoded
from vbmix.core.types import RowValues, TableLike, Targets
from vbmix.estimators.base import MixtureEstimator
from vbmix.jobs.request import Request


@dataclass(eq=False, repr=False, kw_only=True)
class TableEstimator(MixtureEstimator):
    """Takes frames with text, categorical and boolean columns. `schema_` says how it read them."""

    categorical: Categorical | None = None
    schema: Schema | Overrides | None = None
    covariance_type: str = "auto"
    _keeps_unseen_levels: ClassVar[bool] = False
    _takes_intervals: ClassVar[bool] = True

    @property
    def schema_(self) -> Schema:
        """The description of the columns. Print it to see how each was taken."""
        # An estimator pickled by 0.1 has none, and took only numbers.
        return self.fit_.schema or self._named(Schema.from_levels([0] * self.n_features_in_))

    def _validate(self, X: TableLike, *, reset: bool = False) -> HostCells:
        X = unlisted(X)
        if not reset:
            check_is_fitted(self)
            if not self.schema_.needs_encoding and not is_raw(X):
                return super()._validate(X)
        if is_raw(X) and np.ndim(cast(np.ndarray, X)) == 2:
            validate_data(self, holder(X), reset=reset, skip_check_array=True)
        else:
            X = super()._validate(X, reset=reset)
        if not reset:
            # What `fit` warned of is not said again, as it would be in `fit_transform`.
            earlier = Earlier(warned=set(getattr(self, "_warned", ())))
            return encoded(self.schema_, X, earlier, keep_unseen=self._keeps_unseen_levels)
        self.__dict__.pop("fit_", None)
        earlier = Earlier()
        self._warned = earlier.warned
        if isinstance(self.schema, Mapping | None):
            self._schema, table = described(X, self.categorical, self.schema, earlier)
            return table
        given = Schema.of(X, self.categorical, self.schema)
        if given.names and is_frame(holder(X)) and given.names != self._names():
            raise ValueError(
                f"schema describes the columns {given.names}, but X has {self._names()}."
            )
        self._schema = self._named(given)
        return encoded(self._schema, X, earlier)

    def _named(self, schema: Schema) -> Schema:
        names = self._names()
        if not names or len(names) != len(schema):
            return schema
        return Schema(tuple(replace(c, name=n) for c, n in zip(schema, names, strict=True)))


@dataclass(eq=False, repr=False, kw_only=True)
class JobEstimator(TableEstimator):
    """Runs one of the four jobs, which ask how the rows were sampled."""

    weight_type: str | None = None
    # So that a pipeline which routes groups to its splitter need not mention them here.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def _job_request(
        self, X: HostCells, sample_weight: RowValues | None, groups: Targets | None
    ) -> Request:
        return self._request(X, sample_weight).with_design(self.weight_type, groups)

"""A training set in tie order, and the parts of the method that settings make from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bknn_dask.arrays import Floats
from bknn_dask.features.encoding import Encoding
from bknn_dask.features.target import Target
from bknn_dask.neighbors.metrics import Metric, make_metric
from bknn_dask.posterior.hazards import Hazard
from bknn_dask.posterior.likelihood import Family, Sample
from bknn_dask.posterior.likelihoods import family_named
from bknn_dask.posterior.likelihoods.tabulated import Table, tabulated_family
from bknn_dask.settings.model import ModelSettings


@dataclass(frozen=True)
class Problem:
    encoding: Encoding
    target: Target
    features: Floats
    labels: Floats
    table: Table | None = None  # of the user's own density, which stands in for a likelihood

    @cached_property
    def sample(self) -> Sample:
        names = self.encoding.names
        columns = tuple(names[owner] for owner in self.encoding.owner)
        return Sample(self.labels, self.features, columns, self.target.class_names)

    @cached_property
    def standard_scales(self) -> Floats:
        """1 / standard deviation, or 0 if constant. A feature's one-hot columns share one scale."""
        owner, one_hot = self.encoding.owner, self.encoding.indicator
        variances = np.where(np.ptp(self.features, axis=0) > 0, self.features.var(axis=0), 0)
        variances = np.where(one_hot, np.bincount(owner, variances)[owner], variances)
        return np.where(variances > 1e-200, variances, np.inf) ** -0.5

    def family(self, settings: ModelSettings) -> Family:
        if self.table is not None:
            return tabulated_family(self.table)
        return family_named(str(settings.likelihood))

    def metric(self, settings: ModelSettings) -> Metric:
        weights = [settings.feature_weight.get(name, 1.0) for name in self.sample.columns]
        centre: Floats = np.zeros(len(weights))
        scales = np.array(weights)
        if settings.scaling != "none":
            centre, scales = self._centre, scales * self.standard_scales
        name, p = settings.metric, settings.minkowski_p
        return make_metric(name, p, self.features, self.sample.columns, centre, scales)

    @cached_property
    def _centre(self) -> Floats:
        return self.features.mean(axis=0)


def hazard_of(settings: ModelSettings) -> Hazard:
    return Hazard(
        settings.hazard or 0.0,
        settings.outlier_prior or 0.0,
        settings.hazard_distance_rate,
        settings.run_length_shape,
        settings.run_length_table,
        settings.run_start == "fresh",
    )

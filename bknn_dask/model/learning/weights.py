"""Learning a weight for each feature: gradients of the stand-in, then the method's own loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask
from bknn_dask.cores import thread_map
from bknn_dask.model.learning.held_out import HeldOut
from bknn_dask.model.learning.stand_in import Batch, Point, make_batch
from bknn_dask.model.learning.tuning import changed, rounded
from bknn_dask.model.problem import Problem
from bknn_dask.posterior.trend import fence, trend_of
from bknn_dask.settings.model import ModelSettings

_SHRINKAGE = 2.0
_NEIGHBORS = 48
_ROUNDS = 8
_TRUSTED_STEP = 0.7  # in a log weight: farther, and the neighbours must be found again


@dataclass(frozen=True)
class Weights:
    """Maps the logarithms of the weights that are to be learned to and from settings."""

    problem: Problem
    given: ModelSettings

    @cached_property
    def free(self) -> Mask:
        varies = np.bincount(self.problem.encoding.owner, self.problem.standard_scales) > 0
        names = self.problem.encoding.names
        unset = np.array([name not in self.given.feature_weight for name in names])
        return varies & unset & (self.given.scaling == "learned")

    @cached_property
    def neutral(self) -> Floats:
        """Standard scaling, but for features whose spread a few wild values have blown up."""
        owner, scales = self.problem.encoding.owner, self.problem.standard_scales
        features = self.problem.features[:200_000]
        ratios = features.clip(*fence(features)).std(axis=0) * scales
        ratios = np.where(self.problem.encoding.indicator | (ratios == 0), 1, ratios)
        return -(np.bincount(owner, np.log(ratios)) / np.bincount(owner))[self.free]

    def all_logs(self, logs: Floats) -> Floats:
        """Every feature's log weight, the learned ones brought to a mean square of 1."""
        given = [self.given.feature_weight.get(name, 1.0) for name in self.problem.encoding.names]
        every = np.log(np.maximum(given, 1e-100))
        if len(logs):
            every[self.free] = logs - math.log(np.exp(2 * logs).mean()) / 2
        return every

    def applied(self, settings: ModelSettings, logs: Floats) -> ModelSettings:
        if not len(logs):
            return settings
        weights = np.exp(self.all_logs(logs))
        learned = dict(zip(self.problem.encoding.names, map(rounded, weights), strict=True))
        return changed(settings, feature_weight=learned | self.given.feature_weight)

    def penalty(self, logs: Floats) -> tuple[float, Floats]:
        """Nats against unequal weights, and the gradient. It levels off, so noise can be dropped."""
        if not len(logs):
            return 0.0, logs
        apart = logs - self.neutral - (logs - self.neutral).mean()
        slopes = 2 * _SHRINKAGE * apart / (1 + apart**2)
        return _SHRINKAGE * float(np.log1p(apart**2).sum()), slopes - slopes.mean()


def descend(
    held_out: HeldOut, weights: Weights, logs: Floats, sloped: Integers, ridge: bool
) -> tuple[Floats, Floats]:
    """The stand-in's best log weights, and its precision for each of the columns `sloped`."""
    from scipy.optimize import minimize

    problem = held_out.problem
    sample, classes, labels = problem.sample, bool(problem.sample.classes), problem.labels
    offsets = np.empty((len(labels), 0))
    if not classes:
        labels = labels.clip(*fence(labels[:, None])) - labels.mean()
    if len(sloped):
        offsets = trend_of(sample).standardise(problem.features, sloped)
        labels = labels - ridge * trend_of(sample).fitted
    points = problem.features * problem.standard_scales
    starts = np.unique(problem.encoding.owner, return_index=True)[1]
    batch_of = partial(make_batch, points, starts, offsets, labels, classes)
    free, parts = len(logs), held_out.parts(np.arange(held_out.count))
    first_precision = math.log(0.03)

    def objective(x: Floats, batches: list[Batch]) -> tuple[float, Floats]:
        point = Point(weights.all_logs(x[:free]), x[free:-1], x[-1:])
        losses, gradients = zip(
            *thread_map(lambda b: b.loss(point), batches, held_out.cores), strict=True
        )
        loss, gradient = sum(losses), Point(*(sum(each) for each in zip(*gradients, strict=True)))
        factor = 1.0
        if not classes:  # as a normal likelihood with its variance fitted
            loss += 1e-9 * held_out.count * sample.spread**2
            loss, factor = held_out.count * math.log(loss) / 2, held_out.count / loss / 2
        by_log = gradient.weights[weights.free] * factor
        by_log -= by_log.sum() * np.exp(2 * point.weights[weights.free]) / max(free, 1)
        penalty, by_penalty = weights.penalty(x[:free])
        apart = point.precisions - (point.precisions.mean() if len(sloped) else 0)
        total = loss + penalty + float(apart @ apart) / 8
        by_precision = gradient.precisions * factor + apart / 4
        every = np.concatenate([by_log + by_penalty, by_precision, gradient.sharpness * factor])
        return total / held_out.count, every / held_out.count

    x = np.concatenate([logs, np.full(len(sloped), first_precision), [math.log(4)]])
    best, least, step = x, math.inf, _TRUSTED_STEP
    for _ in range(_ROUNDS if free else 1):
        rows = held_out.search(weights.applied(weights.given, x[:free]), _NEIGHBORS).rows
        batches = thread_map(
            lambda part, rows=rows: batch_of(part, rows[part]), parts, held_out.cores
        )
        if (loss := objective(x, batches)[0]) < least:
            best, least = x, loss
        else:
            step /= 2
        bounds = [(v - step, v + step) for v in x[:free]] + [(-12, 6)] * len(sloped) + [(0, 4)]
        options = {"maxiter": 10, "maxfun": 14, "ftol": 1e-4 / max(abs(loss), 1)}
        moved = minimize(
            objective, x, (batches,), "L-BFGS-B", True, bounds=bounds, options=options
        ).x
        settled = np.abs(moved - x)[:free].max(initial=0) < 0.1
        x = moved
        if settled:
            best = x if loss == least else best
            break
    else:
        best = x if loss == least else best
    return best[:free], np.exp(best[free:-1])


def polish(loss: Callable[[Floats], float], logs: Floats, trials: int, gain: float) -> Floats:
    """Change one value at a time, in ever smaller steps, keeping changes that `gain` enough."""
    least = loss(logs)
    for step in (1.0, 0.5, 0.25):
        for axis in np.argsort(-logs, kind="stable"):
            for direction in (-step, step):
                before = least
                while trials > 0:
                    trials -= 1
                    trial = logs + direction * (np.arange(len(logs)) == axis)
                    if not (value := loss(trial)) < least - gain:
                        break
                    logs, least = trial, value
                if least < before:
                    break
    return logs

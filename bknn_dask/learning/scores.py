"""How well a model predicted the held-out rows, and the losses that learning minimises."""

import math
from dataclasses import dataclass

import numpy as np

from bknn_dask.arrays import Floats

COVERAGE = 0.9
PRIOR_SHARE, WEIGHTS_SHARE = 0.5, 0.1
"""Of the log likelihood in the loss: for the prior, and for choices among distances and models."""
_MISCOVERAGE = 100  # makes a miss by one point cost as much as 1% more error
_SD_SLACK, _ERROR_SLACK, _LOST_ACCURACY = 0.05, 0.005, 100


@dataclass(frozen=True)
class Score:
    """A figure for each held-out row. For classes, `squares` are Brier scores."""

    squares: Floats
    log_likelihoods: Floats
    variances: Floats  # that the model stated
    covered: Floats  # by the 90% interval, where that was asked for
    mistakes: Floats  # of classes
    tails: Floats  # P(k = m)
    classes: int

    @property
    def square(self) -> float:
        return max(float(self.squares.mean()), 1e-300)

    @property
    def miscoverage(self) -> float:
        return float(self.covered.mean()) - COVERAGE

    @property
    def overstatement(self) -> float:
        """The log of the stated standard deviation over the real one, or 0 if there is none."""
        variance = float(self.variances.mean())
        return math.log(variance / self.square) / 2 if 0 < variance < math.inf else 0.0

    def loss(self, likelihood_share: float) -> float:
        """log(MSE) / 2 - share * log likelihood, or for classes Brier score + log loss / 2.

        Likelihood alone chases duplicated rows, and squared error alone ignores the intervals.
        """
        log_likelihood = float(self.log_likelihoods.mean())
        if self.classes:
            return self.square - log_likelihood / 2
        return math.log(self.square) / 2 - likelihood_share * log_likelihood

    def interval_penalty(self) -> float:
        return _MISCOVERAGE * self.miscoverage**2

    def sd_penalty(self) -> float:
        return 2 * max(abs(self.overstatement) - _SD_SLACK, 0) ** 2

    def accuracy_penalty(self, before: "Score") -> float:
        """Intervals that are too wide can be made to fit by predicting worse. This forbids it."""
        return _LOST_ACCURACY * max(math.log(self.square / before.square) / 2 - _ERROR_SLACK, 0)

    def errors(self) -> Floats:
        """What models are compared by: each row's log loss, or its squared error."""
        return -self.log_likelihoods if self.classes else self.squares

    def figures(self) -> dict[str, float]:
        log_likelihood = float(np.mean(self.log_likelihoods))
        if self.classes:
            # With two classes, it is usual to count one of the two equal squares.
            brier = self.square / 2 if self.classes == 2 else self.square
            return {
                "brier": brier,
                "log_loss": -log_likelihood,
                "error": float(self.mistakes.mean()),
            }
        return {"rmse": math.sqrt(self.square), "log_likelihood": log_likelihood}

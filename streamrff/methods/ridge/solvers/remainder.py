"""What Newton's sums leave out: the loss beyond its quadratic about the scores they were taken at.

It does not depend on the targets, so made-up rows can measure it for rows that are gone.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.statistics.scatter import NormalEquations
from streamrff.methods.ridge.equations import Equations
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.residuals import NewtonTotals
from streamrff.methods.ridge.start import solve_with_probes
from streamrff.methods.ridge.validation import SolveOptions


@dataclass(frozen=True)
class Remainder:
    loss: Loss
    anchors: (
        Block  # they stand for all the rows, and ``y`` has the scores that those were summed at
    )

    def value(self, scores: np.ndarray) -> float:
        """Up to a constant."""
        moved = np.square(scores - self.anchors.y).sum(axis=1)
        deviance = self.loss.deviance(scores, self.loss.expected(self.anchors.y))
        return float(self.anchors.weights @ (deviance - self._slopes(self.anchors.y)[1] * moved))

    def residuals(self, scores: np.ndarray) -> np.ndarray:
        """Minus half its gradient, for each row."""
        curvature = self._slopes(self.anchors.y)[1][:, None]
        return self._slopes(scores)[0] + curvature * (scores - self.anchors.y)

    def added_to(
        self, sums: NewtonTotals, scores: np.ndarray, options: SolveOptions, alpha: float
    ) -> tuple[NewtonTotals, np.ndarray]:
        """With the true gradient at ``scores``; and the residuals that the features cannot fit.

        The anchors take a step of their own, which the sums are then made to take too. Their bare
        gradient would run away in directions where they outweigh the real rows.
        """
        X, curvature = self.anchors.X, self._slopes(self.anchors.y)[1]
        targets = self.residuals(scores) / curvature[:, None]
        statistic = NormalEquations(options.features, "float64", targets.shape[1])
        rows = Block(X, targets, self.anchors.weights * curvature)
        own = Equations.of(statistic.update(statistic.zero(), rows))
        _, coef, level = solve_with_probes(own if options.intercept else own.about_zero(), alpha, 0)
        true = Equations.of(sums.hessian)
        total = true.weight * (level + true.z_mean @ coef)
        gradient = (
            sums.gradient + (true.gram @ coef + alpha * coef).T + np.outer(total, true.z_mean)
        )
        sums = replace(sums, gradient=gradient, sums=sums.sums + np.outer(total, [1, 0, 0]))
        return sums, curvature[:, None] * (targets - options.features.project(X, coef) - level)

    def bend(self, scores: np.ndarray) -> np.ndarray:
        """The part of ``residuals`` that is no line. The rest is of classes that share a curvature,
        and does no harm near the best scores of a large sample.
        """
        small = 1e-4
        line = self._slopes(self.anchors.y + small * (scores - self.anchors.y))[0] / small
        return self._slopes(scores)[0] - line

    def cost(self, errors: np.ndarray, scores: np.ndarray) -> float:
        """The deviance that is lost by such errors in the residuals."""
        curvature = np.maximum(self._slopes(self.anchors.y)[1], self._slopes(scores)[1])
        return float(self.anchors.weights @ (np.square(errors).sum(axis=1) / curvature))

    def _slopes(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.loss.slopes(scores, self.loss.expected(self.anchors.y))

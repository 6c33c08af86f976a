"""Small ridge fits on random features of the pilot, which judge kernels."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from streamrff.core.kernels import Stationary
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.samplers import draw_features, split_frequencies
from streamrff.core.scaling import Scaling
from streamrff.core.statistics.scatter import FLOAT32_ERROR
from streamrff.methods.ridge.equations import RidgePath
from streamrff.methods.ridge.least_squares import WORTH_FLOAT64
from streamrff.methods.ridge.penalty import gcv_error
from streamrff.methods.ridge.tuning.holdout import Fold
from streamrff.methods.ridge.tuning.search import KernelSpec, Trial, marginal_likelihood

# Generalised cross-validation is unreliable when a fit has nearly a degree of freedom a row.
_MOST_DOF_SHARE = 0.9


@dataclass(frozen=True)
class FeatureTrials:
    fold: Fold
    n_features: int
    growth: float  # the rows for each feature in the final fit, over those here
    intercept: bool
    seed: int  # the same for every kernel, so that luck cancels between them

    def __call__(self, spec: KernelSpec) -> Trial:
        """By the held rows' error, pooled with the others' GCV where those are like them.

        With s degrees of freedom, n rows have the error noise / (1 - s / n). So ``growth`` times
        as many rows would scale it by (1 - s / n) / (1 - s / (growth n)).
        """
        (Y, weight, held), n = (self.fold.Y, self.fold.weight, self.fold.n_held), self.fold.n_fitted
        Z = self._features(spec)(spec.view.U[: len(Y)])
        path = RidgePath.of_rows(Z[held:], Y[held:], weight[held:], self.intercept)
        alphas, total = path.ladder()[::2], path.equations.weight
        rotated = (Z[:held] - path.equations.z_mean) @ path.basis
        squares = np.square(path.predictions(rotated, alphas[:, None]) - Y[:held]).sum(axis=2)
        errors, dimension = np.average(squares, 1, weight[:held]), path.degrees_of_freedom(alphas)
        used = (dimension + self.intercept) * (weight[held:] @ weight[held:]) / total**2
        usable = used <= max(_MOST_DOF_SHARE, used[-1])
        used, count = used.clip(max=_MOST_DOF_SHARE), held
        if not self.fold.is_blocked:
            gcv = gcv_error(path.residuals(alphas).sum(axis=1), used, total, 1.0)
            errors, count = (held * errors + n * gcv) / (held + n), held + n
        errors = np.where(usable, errors * (1 - used) / (1 - used / self.growth), np.inf)
        best = np.flatnonzero(errors <= 1.001 * errors.min())[-1]  # of near equals, the smoothest
        noise = FLOAT32_ERROR * np.linalg.norm(path.values) / np.sqrt(Z.shape[1])
        is_limited = errors[alphas >= noise].min() > (1 + WORTH_FLOAT64) * errors[best]
        error = max(float(errors.min()), 1e-300)
        alpha = alphas[best] * n / total
        return Trial(count / 2 * np.log(error), error, alpha, dimension[best], bool(is_limited))

    def metric(self, spec: KernelSpec, index: int, start: np.ndarray, gradients: int) -> np.ndarray:
        """A scale for each of a term's columns, or a matrix, of the highest marginal likelihood.

        It multiplies the frequencies at bandwidth 1.
        With A = Z'Z + alpha I and the penalised squares Q, the gradient in the features is
        Z A^-1 - n residual coef' / Q.
        """
        fitted, drawn = slice(self.fold.n_held, len(self.fold.Y)), self._features(spec)
        U, Y, weight = spec.view.U[fitted], self.fold.Y[fitted], self.fold.weight[fitted]
        waves = [isinstance(term, Stationary) for term in spec.kernel.parts]
        ends = np.cumsum([0, *split_frequencies(self.n_features, sum(waves))])
        own = np.arange(*ends[sum(waves[:index]) :][:2])
        cosines, sines, root = own, own + ends[-1], np.sqrt(weight)[:, None]
        columns, widths = spec.columns(index), spec.term(index).bandwidths(len(start))
        unit, is_matrix = drawn.frequencies[np.ix_(own, columns)] * widths, start.ndim == 2

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            frequencies = drawn.frequencies.copy()
            moved = unit @ x.reshape(start.shape) if is_matrix else unit * x
            frequencies[np.ix_(own, columns)] = moved / widths
            Z = replace(drawn, frequencies=frequencies)(U)
            turned = -root * Z[:, sines], root * Z[:, cosines]  # the derivatives in the phases
            path = RidgePath.of_rows(Z, Y, weight, self.intercept)
            alphas, squares = path.ladder(), path.equations.squares.sum()
            left = squares - 1 / (path.values + alphas[:, None]) @ np.square(path.right).sum(axis=1)
            left = left.clip(1e-13 * squares)
            costs = marginal_likelihood(path.values, left, len(U), alphas)
            alpha, coef = alphas[best := costs.argmin()], path.coef(alphas[best])
            residual = root * (Y - path.equations.y_mean) - Z @ coef
            slope = Z @ (path.basis / (path.values + alpha) @ path.basis.T)
            slope -= len(U) / left[best] * residual @ coef.T
            phases = slope[:, cosines] * turned[0] + slope[:, sines] * turned[1]
            slope = (phases.T @ U)[:, columns] / widths
            gradient = unit.T @ slope if is_matrix else (unit * slope).sum(axis=0)
            return costs[best] / len(U), gradient.ravel() / len(U)

        options, bounds = {"maxfun": gradients, "ftol": 1e-4}, (-1e3 if is_matrix else 1e-4, 1e3)
        found = optimize.minimize(
            objective, start.ravel(), jac=True, bounds=optimize.Bounds(*bounds), options=options
        )
        return found.x.reshape(start.shape)

    def _features(self, spec: KernelSpec) -> FourierMap:
        identity, rng = Scaling.identity(spec.view.U.shape[1]), np.random.default_rng(self.seed)
        return draw_features(spec.kernel, identity, self.n_features, spec.sampling, rng)

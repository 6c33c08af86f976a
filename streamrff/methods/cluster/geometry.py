"""The coordinates that rows are clustered in."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.backends.cpu.search import inverse_lengths
from streamrff.core.blocks import Pilot
from streamrff.core.checks import check_choice
from streamrff.core.records import record
from streamrff.core.scaling import Scaling, fit_scaling, weighted_quantiles

# A column of weight 0 keeps this share of the largest, so that its centres are still its means.
_LEAST_WEIGHT = 1e-9
_PLAUSIBLE_SCALE = 4.0  # an exact deviation further than this from the pilot's is due to wild rows


def unit_rows(X: np.ndarray) -> np.ndarray:
    """Rows scaled to length one, as float64. A row of zeros stays at the origin."""
    return X * inverse_lengths(np.ascontiguousarray(X))[:, None]


def check_geometry(metric: Any, standardize: Any) -> None:
    check_choice("metric", metric, ("euclidean", "cosine"))
    check_choice("standardize", standardize, (True, False))
    if standardize and metric == "cosine":
        raise ValueError(
            "standardize=True would change the angles that metric='cosine' measures. Use one."
        )


def check_lender(metric: str, standardize: bool, lent: "Geometry", standardized: bool) -> None:
    """Refuse a sketch, or a model given as ``like=``, whose geometry contradicts the settings."""
    for setting, is_lacking in (
        ("standardize=True", standardize and not standardized),
        ("metric='cosine'", metric == "cosine" and not lent.cosine),
    ):
        if is_lacking:
            raise ValueError(f"{setting} needs a sketch, or like= a model, made with {setting}.")


@record
class Geometry:
    """Coordinates in which the distance between rows is Euclidean."""

    scaling: Scaling
    cosine: bool = False

    @classmethod
    def of(cls, pilot: Pilot, *, standardize: bool, cosine: bool) -> "Geometry":
        X, weight, d = pilot.X, pilot.weight, pilot.X.shape[1]
        if standardize:
            return cls(fit_scaling(X, weight, standardize=True, indicators=pilot.indicators))
        some = slice(None, None, max(1, len(X) // 256))  # any origin among the rows keeps digits
        center = np.zeros(d) if cosine else weighted_quantiles(X[some], weight[some], [0.5])[0]
        return cls(weighted(Scaling(center, np.ones(d)), pilot.column_weights), cosine)

    def prepare(self, X: np.ndarray) -> np.ndarray:
        return unit_rows(X) if self.cosine else X

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.scaling(self.prepare(X))

    def restore(self, U: np.ndarray) -> np.ndarray:
        return U * self.scaling.scale + self.scaling.center

    def factors(self, X: np.ndarray) -> np.ndarray:
        """What ``prepare`` multiplies each row by."""
        return inverse_lengths(X) if self.cosine else np.ones(len(X))

    def on_sphere(self, means: np.ndarray) -> np.ndarray:
        """With the cosine metric, the best centre is the cluster's mean scaled to length one."""
        return self(self.restore(means)) if self.cosine else means

    def with_scale(self, scale: np.ndarray) -> "Geometry":
        return replace(self, scaling=Scaling(self.scaling.center, scale))

    def restandardized(self, variance: np.ndarray) -> "Geometry":
        """Standardising by the exact deviations, in place of the pilot's."""
        scale = self.scaling.scale
        ratio = np.sqrt(variance) / scale
        # A scale of exactly 1 marks a column that the pilot chose to leave alone.
        plausible = (ratio > 1 / _PLAUSIBLE_SCALE) & (ratio < _PLAUSIBLE_SCALE) & (scale != 1)
        return self.with_scale(np.where(plausible, scale * ratio, scale))


def weighted(scaling: Scaling, factors: np.ndarray | None) -> Scaling:
    """With factors on the columns, as for a dataset's variables in different units."""
    if factors is None:
        return scaling
    factors = np.where(factors > 0, factors, _LEAST_WEIGHT * factors.max())
    return Scaling(scaling.center, scaling.scale / factors)

"""From kernel PCA's settings and the pilot to everything that its pass depends on."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.bandwidth import with_median_bandwidth
from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Kernel
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import record
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling, fit_scaling
from streamrff.core.statistics.scatter import FeatureCovariance, most_features, require_gram_fits
from streamrff.core.statistics.statistic import Statistic
from streamrff.methods.pca.cross import CrossCovariance
from streamrff.methods.pca.exact import (
    ExactSample,
    FeatureCheck,
    choose_features,
    exact_sample,
    orientation,
)
from streamrff.methods.pca.frequencies import principal_features
from streamrff.methods.pca.products import CovarianceProducts
from streamrff.methods.pca.subspace import Subspace

# With fewer rows and fewer values than these, float32 saves no time or memory worth having.
_FLOAT32_ROWS, _FLOAT32_VALUES = 4096, 2**22
# float32 is tried if the weakest component has this share of the first's variance, and this much.
_FLOAT32_SHARE, _FLOAT32_VARIANCE = 3e-4, 1e-6
# Divides a column of weight 0: the tile kernels assume finite numbers.
_IGNORED = 1e300


@dataclass(frozen=True)
class PcaSettings:
    kernel: Kernel
    n_components: int | float | None
    n_features: int | None  # None for automatic
    sampling: str
    standardize: bool
    inverse: bool


@record
class PcaDesign:
    kernel: Kernel
    features: FourierMap
    orientation: np.ndarray
    check: FeatureCheck
    inverse: bool  # gather what maps scores back to columns
    float32: bool  # the pilot suggests that float32 would pay, and do no harm
    subspace: Subspace | None = None  # the subspace solver's starting point
    full: bool = False  # its axes proved too few, so the full covariance is gathered beside them

    @property
    def identity(self) -> Any:
        tied = () if self.subspace is None else (self.subspace.vectors,)
        return self.features, self.inverse, *tied

    def statistics(self, precision: str, *, full: bool) -> dict[str, Statistic]:
        gathered: dict[str, Statistic] = {"scatter": FeatureCovariance(self.features, precision)}
        if self.subspace is not None:
            vectors = self.subspace.vectors
            gathered = {"products": CovarianceProducts(self.features, vectors, precision, full)}
        if self.inverse:
            gathered["cross"] = CrossCovariance(self.features, precision)
        return gathered


def design_pca(
    settings: PcaSettings, pilot: Pilot, rng: np.random.Generator, column_weights: np.ndarray | None
) -> PcaDesign:
    if settings.n_features is not None:
        require_gram_fits(settings.n_features, pilot.memory)
    scaling = _scaling(pilot, settings.standardize, column_weights)
    kernel = with_median_bandwidth(settings.kernel, pilot, scaling)
    exact = exact_sample(pilot, kernel, scaling)
    wanted = settings.n_components or 1.0

    def draw(size: int) -> FourierMap:
        if settings.sampling == "auto":
            return principal_features(kernel, scaling, size, rng, pilot)
        return draw_features(kernel, scaling, size, settings.sampling, rng, pilot=pilot)

    if settings.n_features is None:
        fits = functools.partial(_fits, pilot=pilot, inverse=settings.inverse)
        features, check = choose_features(exact, wanted, draw, fits)
    else:
        features = draw(settings.n_features)
        check = exact.check(features)
    large = pilot.n_rows >= min(_FLOAT32_ROWS, _FLOAT32_VALUES / pilot.X.shape[1])
    float32 = large and _is_well_conditioned(exact, wanted)
    turn = orientation(pilot, kernel, features, exact)
    # A copy, without the working copies of the frequencies that the checks have cached.
    return PcaDesign(kernel, dataclasses.replace(features), turn, check, settings.inverse, float32)


def _scaling(pilot: Pilot, standardize: bool, column_weights: np.ndarray | None) -> Scaling:
    scaling = fit_scaling(
        pilot.X, pilot.weight, standardize=standardize, indicators=pilot.indicators
    )
    if column_weights is None:
        return scaling
    scale = np.full(len(column_weights), _IGNORED)
    np.divide(scaling.scale, column_weights, out=scale, where=column_weights > 0)
    return Scaling(scaling.center, scale)


def _fits(n_features: int, *, pilot: Pilot, inverse: bool) -> bool:
    """Whether a task can hold the scatter, and all that grows with the number of columns."""
    m, d = n_features // 2, pilot.X.shape[1]
    blank = FourierMap(Scaling.identity(d), np.broadcast_to(0.0, (m, d)), np.zeros(m))
    cost = FeatureCovariance(blank).footprint()
    if inverse:
        cost += CrossCovariance(blank).footprint()
    # As the plan counts: three values in a merge, and the frequencies as sent and as received.
    needed = 3 * cost.value + cost.scratch + 2 * blank.frequencies.nbytes
    return n_features <= most_features(pilot.memory) and needed <= pilot.memory


def _is_well_conditioned(exact: ExactSample, wanted: int | float) -> bool:
    count = exact.count(wanted)
    if not count or count < wanted:
        return False
    least = max(_FLOAT32_SHARE * exact.variances[0], _FLOAT32_VARIANCE)
    return bool(exact.variances[count - 1] >= least)

"""Everything that kernel PCA's pass depends on."""

from typing import Any

import numpy as np

from streamrff.core.kernels import Kernel
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.records import record
from streamrff.core.scaling import Scaling
from streamrff.core.statistics.scatter import FeatureCovariance, most_features
from streamrff.core.statistics.statistic import Statistic
from streamrff.methods.pca.cross import CrossCovariance
from streamrff.methods.pca.exact import FeatureCheck
from streamrff.methods.pca.low_rank import LowRankScatter
from streamrff.methods.pca.products import CovarianceProducts
from streamrff.methods.pca.subspace import Subspace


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
    rank: int = 0  # if not 0, the scatter is gathered as a factor with at most so many rows

    @property
    def identity(self) -> Any:
        tied = () if self.subspace is None else (self.subspace.vectors,)
        return self.features, self.inverse, *tied

    @property
    def gains(self) -> np.ndarray | None:
        """If a wide map's last features are all its columns, times these."""
        gains = getattr(self.features, "gains", None)
        return gains if gains is not None and gains.all() else None

    def statistics(
        self, precision: str, *, full: bool, n_rows: int | None = None
    ) -> dict[str, Statistic]:
        if self.rank:
            with_columns = self.inverse and self.gains is None
            return {"factor": LowRankScatter(self.features, with_columns, self.rank, n_rows)}
        gathered: dict[str, Statistic] = {"scatter": FeatureCovariance(self.features, precision)}
        if self.subspace is not None:
            vectors = self.subspace.vectors
            gathered = {"products": CovarianceProducts(self.features, vectors, precision, full)}
        if self.inverse and self.gains is None:
            gathered["cross"] = CrossCovariance(self.features, precision)
        return gathered


def fits(memory: int, n_columns: int, inverse: bool, n_features: int, n_axes: int = 0) -> bool:
    """Whether a task can hold the scatter beside any products, and what grows with the columns."""
    m, d = n_features // 2, n_columns
    blank = FourierMap(Scaling.identity(d), np.broadcast_to(0.0, (m, d)), np.zeros(m))
    cost = FeatureCovariance(blank).footprint()
    if n_axes:
        cost += CovarianceProducts(blank, np.broadcast_to(0.0, (n_axes, 2 * m))).footprint()
    if inverse:
        cost += CrossCovariance(blank).footprint()
    # As the plan counts: three values in a merge, and the frequencies as sent and as received.
    needed = 3 * cost.value + cost.scratch + 2 * blank.frequencies.nbytes
    return n_features <= most_features(memory) and needed <= memory

"""The subspace solver: axes V from a sample, S V from every row, and one Nystroem step.

The Nystroem approximation N = S V (V'S V)^-1 V'S leaves S - N positive semidefinite and zero on V.
So if no direction across V has a variance above t, then N <= S <= N + t (I - V V'), which brackets
every eigenvalue. Random probes that are held out of the step measure t on all the rows, and so see
a region that the sample missed, however few rows it has.

Tropp, Yurtsever, Udell and Cevher (2017), Fixed-rank approximation of a positive-semidefinite
matrix from streaming data, has the stable form of the step.
"""

import numpy as np

from streamrff.core.blocks import Block, Pilot
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.scatter import Scatter
from streamrff.methods.pca.eigen import Components, oriented_components, rounding
from streamrff.methods.pca.krylov import leading_eigenpairs
from streamrff.methods.pca.products import CovarianceProducts, Products

# A step is good if no variance can be out by more than this share. Most are far closer.
TOLERANCE = 1e-3
# The axes go on until the variance has fallen to this share of the weakest wanted component's.
_GAP = 0.35
# So many probes show less than a quarter of a direction's variance once in a thousand draws.
_PROBES, _PROBE_MARGIN = 6, 4.0
# Axes beyond those wanted, at least. They let a like= fit's spectrum differ a little.
_SPARE = 6
# The sample is this share of the rows, within these multiples of the features.
_SAMPLE_SHARE, _FEWEST_PER_FEATURE, _MOST_PER_FEATURE = 1 / 32, 16, 96
# Pilot rows whose spectrum sets the number of axes, and the steps that show where it falls off.
_PILOT_ROWS, _PILOT_STEPS = 8192, 3
# A spectrum that needs more axes than this, or this many for each wanted one, is all but flat.
_MOST_AXES, _MOST_PER_COMPONENT = 256, 4
# For each feature, an axis costs a row this many times what a feature does in the full covariance.
_AXIS_COST = 6
# The same for the sines and cosines, and for reading a column twice, in all.
_FEATURE_COST, _READ_COST = 60, 1000
# "auto" gives up exactness only to save half the time, and this many operations: some ten seconds.
_LEAST_GAIN, _LEAST_SAVED = 2.0, 1e12


@record
class Subspace:
    """What the sums are tied to. The vectors are zeros until the sample has been seen."""

    vectors: np.ndarray  # as rows: orthonormal axes, and then normal probes across them
    variances: np.ndarray  # the sample's: along each axis, and the largest across them
    echoes: np.ndarray  # each probe times the sample's covariance
    total_variance: float

    @classmethod
    def blank(cls, n_axes: int, size: int) -> "Subspace":
        vectors = np.zeros((n_axes + _PROBES, size))
        return cls(vectors, np.zeros(n_axes + 1), np.zeros((_PROBES, size)), 0.0)

    @property
    def n_axes(self) -> int:
        return len(self.variances) - 1

    def serves(self, wanted: int | float | None) -> bool:
        """Whether the wanted components stand clear of what the axes leave out."""
        count = _count(self.variances[:-1], self.total_variance, wanted)
        return count is not None and self.variances[-1] <= 1.5 * _GAP * self.variances[count - 1]


def sample_size(n_rows: int | None, size: int) -> int:
    most = _MOST_PER_FEATURE * size
    share = most if n_rows is None else int(_SAMPLE_SHARE * n_rows)
    return min(most, max(_FEWEST_PER_FEATURE * size, share))


def most_axes(n_rows: int | None, size: int, n_columns: int, *, inverse: bool) -> int:
    """The most axes with which the solver is clearly faster than direct, the sample included."""
    n_rows = 2**40 if n_rows is None else max(1, n_rows)
    common = _FEATURE_COST + n_columns * (3 if inverse else 1)
    direct = size + common
    allowed = min(direct / _LEAST_GAIN, direct - _LEAST_SAVED / (n_rows * size))
    start = direct * (sample_size(n_rows, size) + _PILOT_ROWS) / n_rows
    left = allowed - common - start - _READ_COST * n_columns / size
    return max(0, int(left / _AXIS_COST) - _PROBES)


def is_cheap(n_rows: int, size: int) -> bool:
    """Whether the full covariance of these rows takes too little time to be worth saving."""
    return n_rows * size**2 < _LEAST_SAVED


def fewest_axes(wanted: int | float) -> int:
    return (wanted if isinstance(wanted, int) else 1) + _SPARE


def count_axes(
    pilot: Pilot, features: FeatureMap, wanted: int | float, most: int, precision: str
) -> tuple[int, bool]:
    """The axes that the pilot's spectrum calls for, up to ``most``, and whether they will do."""
    size = features.n_features
    most = min(most, size, max(_MOST_AXES, _MOST_PER_COMPONENT * fewest_axes(wanted)))
    values, total = _pilot_spectrum(pilot, features, min(most + _SPARE, size), precision)
    count = _count(values[:most], total, wanted)
    if count is None:
        return most, False
    weakest = values[count - 1]
    n_axes = max(count + _SPARE, int(np.count_nonzero(values > _GAP * weakest)))
    if n_axes > most:
        return most, False
    # n rows turn an axis by a squared angle of about (variance left out) / (n times its own).
    evenness = pilot.weight.mean() ** 2 / np.mean(pilot.weight**2)
    n = evenness * sample_size(pilot.n_rows, size)
    return n_axes, bool(2 * (total - values[:n_axes].sum()) < TOLERANCE * n * weakest)


def _pilot_spectrum(
    pilot: Pilot, features: FeatureMap, count: int, precision: str
) -> tuple[np.ndarray, float]:
    """Rough leading eigenvalues of its scatter, by subspace iteration; and the trace."""
    rows = Block(pilot.X, None, pilot.weight)[:: -(-len(pilot.X) // _PILOT_ROWS)]
    rows = Block(np.ascontiguousarray(rows.X), None, rows.weight)
    images = np.random.default_rng(0).standard_normal((count, features.n_features))
    for _ in range(_PILOT_STEPS):
        statistic = CovarianceProducts(features, np.linalg.qr(images.T)[0].T, precision)
        sums = statistic.update(statistic.zero(), rows)
        images = sums.products
    return np.linalg.eigvalsh(images @ statistic.vectors.T)[::-1], sums.trace


def start_subspace(sample: Scatter, n_axes: int, seed: int) -> Subspace:
    covariance = sample.gram()
    covariance /= sample.weight or 1.0
    values, axes = leading_eigenpairs(covariance, min(n_axes + 1, len(covariance)))
    axes = axes[:, :n_axes].T
    probes = np.random.default_rng([seed, 2]).standard_normal((_PROBES, len(covariance)))
    probes = _across(probes, axes)
    variances = np.append(values, 0.0)[: n_axes + 1].clip(0)
    echoes = _across(probes @ covariance, axes)
    return Subspace(np.vstack([axes, probes]), variances, echoes, float(np.trace(covariance)))


def nystroem_step(
    sums: Products,
    subspace: Subspace,
    divisor: float,
    wanted: int | float | None,
    orientation: np.ndarray,
) -> tuple[Components | None, float]:
    """The components, and the largest share by which a true variance may exceed one of theirs.

    None where the axes are too few for what is wanted.
    """
    p, total = subspace.n_axes, max(sums.trace, 0.0) / divisor
    V, images = subspace.vectors[:p], sums.products[:p] / divisor
    floor = rounding(sums.mean, total, total, sums.noise / divisor)[1]
    shift = max(floor, 1e-300)  # keeps rounding from being inverted
    images = images + shift * V
    inner, turn = np.linalg.eigh((V @ images.T + images @ V.T) / 2)
    root = (turn / np.sqrt(np.maximum(inner, shift))).T @ images  # N = root' root
    _, sizes, axes = np.linalg.svd(root, full_matrices=False)
    values = np.maximum(sizes**2 - shift, 0.0)
    count = _count(values, total, wanted)
    if count is None:
        return None, np.inf

    unexplained = max(total - values.sum(), 0.0) + p * shift
    beyond = min(_variance_across(sums, subspace) * sums.weight / divisor, unexplained)
    turn, lengths, _ = np.linalg.svd(_across(root, V), full_matrices=False)
    small = np.hstack([root @ V.T, turn * lengths])  # root, in a basis of V and what N adds to it
    upper = np.linalg.eigvalsh(small.T @ small + np.diag(np.repeat([0.0, beyond], p)))
    slack = upper[::-1][:count] - sizes[:count] ** 2
    doubt = np.where(slack > 2 * shift, slack / np.maximum(values[:count], shift), 0.0).max()
    found = oriented_components(
        values[:count], axes[:count].T.copy(), sums.mean, total, sums.noise / divisor, orientation
    )
    return found, float(doubt)


def _variance_across(sums: Products, subspace: Subspace) -> float:
    """The largest variance across the axes, from above.

    It is at most the sample's, plus the norm of the change from the sample's covariance to that of
    all rows. Only the change, which is mostly small, is left to the probes and their margin.
    """
    p = subspace.n_axes
    echoes = _across(sums.products[p:] / sums.weight, subspace.vectors[:p])
    whole, change = (
        _PROBE_MARGIN * float(np.linalg.norm(seen, 2)) / np.sqrt(len(seen))
        for seen in (echoes, echoes - subspace.echoes)
    )
    return min(whole, subspace.variances[-1] + change)


def _across(rows: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return rows - (rows @ axes.T) @ axes


def _count(values: np.ndarray, total: float, wanted: int | float | None) -> int | None:
    """How many of these variances are wanted; None if more than there are."""
    if isinstance(wanted, float):
        wanted = int(np.searchsorted(np.cumsum(values), wanted * total)) + 1
    return wanted if wanted is not None and wanted <= len(values) else None

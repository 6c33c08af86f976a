"""The subspace solver: axes V from a sample, S V from every row, and one Nystroem step.

The Nystroem approximation N = S V (V'S V)^-1 V'S leaves S - N positive semidefinite and zero on V.
So if no direction across V has a variance above t, then N <= S <= N + t (I - V V'), which brackets
every eigenvalue. Random probes that are held out of the step measure t on all the rows, and so see
a region that the sample missed, however few rows it has.

Tropp, Yurtsever, Udell and Cevher (2017), Fixed-rank approximation of a positive-semidefinite
matrix from streaming data, has the stable form of the step.
"""

import numpy as np

from streamrff.core.records import record
from streamrff.core.statistics.scatter import Scatter
from streamrff.methods.pca.components import Components, oriented_components, rounding
from streamrff.methods.pca.lanczos import count_reaching, leading_eigenpairs
from streamrff.methods.pca.products import Products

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
# A spectrum that needs more axes than this, or this many for each wanted one, is all but flat.
_MOST_AXES, _MOST_PER_COMPONENT = 256, 4
# For each feature, an axis costs a row this many times what a feature does in the full covariance.
_AXIS_COST = 6
_LEAST_SAVED = 1e12  # "auto" gives up exactness only to save so many operations: some ten seconds


@record
class Subspace:
    """What the sums are tied to. Until the sample is seen, zeros for the most axes it may give."""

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


def most_axes(wanted: int | float, size: int, n_columns: int | None = None) -> int:
    """Given the columns that a row costs beside its features: the most that halve a row's time."""
    fewest = (wanted if isinstance(wanted, int) else 1) + _SPARE
    most = min(size, max(_MOST_AXES, _MOST_PER_COMPONENT * fewest))
    if n_columns is None:
        return min(most, max(size // 4, 2 * fewest))
    most = min(most, (size - 2 * n_columns) // (2 * _AXIS_COST) - 2 * _PROBES)
    return most if most >= fewest else 0


def is_cheap(n_rows: int, size: int) -> bool:
    """Whether the full covariance of these rows takes too little time to be worth saving."""
    return n_rows * size**2 < _LEAST_SAVED


def start_subspace(
    sample: Scatter, n_rows: float, wanted: int | float, most: int, seed: int
) -> tuple[Subspace, bool]:
    """The axes that the sample's spectrum calls for, up to ``most``, and whether they will do."""
    covariance = sample.gram()
    covariance /= sample.weight or 1.0
    total = float(np.trace(covariance))

    def needed(values: np.ndarray) -> int:
        """The axes, and the first direction across them."""
        if (count := _count(values, total, wanted)) is None:
            return len(values) + 1
        return max(count + _SPARE, int(np.sum(values > _GAP * values[count - 1]))) + 1

    values, axes = leading_eigenpairs(covariance, min(most + 1, len(covariance)), needed)
    n_axes, is_whole = min(needed(values) - 1, most), needed(values) <= len(values)
    axes, variances = axes[:, :n_axes].T, np.append(values, 0.0)[: n_axes + 1].clip(0)
    probes = np.random.default_rng([seed, 2]).standard_normal((_PROBES, len(covariance)))
    probes = _across(probes, axes)
    echoes = _across(probes @ covariance, axes)
    # n rows turn an axis by a squared angle of about (variance left out) / (n times its own).
    weakest, left_out = values[(_count(values, total, wanted) or 0) - 1], total - values.sum()
    will_do = is_whole and bool(2 * left_out < TOLERANCE * n_rows * weakest)
    return Subspace(np.vstack([axes, probes]), variances, echoes, total), will_do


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
        wanted = count_reaching(values, wanted * total)
    return wanted if wanted is not None and wanted <= len(values) else None

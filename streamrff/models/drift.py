"""Whether two sets of rows come from one distribution."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, Pilot
from streamrff.core.kernels import checked_bandwidth
from streamrff.core.statistics.statistic import Statistic
from streamrff.engine.pilot import draw_pilot
from streamrff.engine.reduce import with_aligned
from streamrff.engine.rows import Rows, is_stream
from streamrff.methods.drift.design import DriftDesign, design_drift
from streamrff.methods.drift.groups import GroupSketches, GroupSums
from streamrff.methods.drift.two_sample import squared_mmd, two_sample_pvalue
from streamrff.models import fitting
from streamrff.models.base import Model
from streamrff.models.choosing import no_rows_error
from streamrff.models.sketch import Sketch
from streamrff.models.sketching import check_count, check_geometry
from streamrff.models.state import Setup, Solving


@dataclass(frozen=True)
class MMDTest:
    """The result of ``mmd_test``."""

    statistic: float  # the unbiased squared MMD, averaged over the bandwidths; may be negative
    pvalue: float  # at least 1 / (n_resamples + 1)
    bandwidths: tuple[Any, ...]
    statistics: tuple[float, ...]  # the squared MMD at each bandwidth
    n_samples: tuple[int, int]

    @property
    def distance(self) -> float:
        """The size of the difference. With many rows, even a tiny one is significant."""
        return math.sqrt(max(self.statistic, 0.0))


def mmd_test(
    X: Any,
    Y: Any,
    *,
    bandwidth: Any = "auto",
    n_frequencies: int = 1024,
    standardize: bool = True,
    n_resamples: int = 9999,
    sample_weight: tuple[Any, Any] = (None, None),
    missing: str = "raise",
    sample_dims: str | Sequence[str] | None = None,
    random_state: Any = None,
) -> MMDTest:
    """Test whether the rows of X and of Y come from one distribution, in one pass over each.

    The rows must be independent, but may be in any order. The automatic ``bandwidth`` tries four
    Gaussian kernels, and the p-value allows for that. ``sample_weight`` is a pair: X's and Y's.
    """
    if isinstance(X, Sketch) or isinstance(Y, Sketch):
        raise TypeError(
            "mmd_test needs rows, as one sketch does not show its own noise. For the distance "
            "between two sketches, use first.mmd(second)."
        )
    check_count("n_resamples", n_resamples)
    if not isinstance(sample_weight, tuple | list) or len(sample_weight) != 2:
        raise ValueError("sample_weight must be a pair: the weights of X and of Y, or None.")
    settings = (bandwidth, n_frequencies, standardize, missing, sample_dims, random_state)
    first, second = _Grouping(*settings), _Grouping(*settings)
    first._validate()

    if is_stream(X) or is_stream(Y):  # batches come once, so X alone sets the scales
        first.fit(X, sample_weight=sample_weight[0])
        second.fit(Y, sample_weight=sample_weight[1], like=first)
    else:
        rows = fitting.rows_for([first], X, None, sample_weight[0], None)
        others = fitting.rows_for([first], Y, None, sample_weight[1], rows.grid)
        setup = _pooled_setup(first, rows, others)
        fitting.fit_rows([first], rows, [setup])
        fitting.fit_rows([second], others, [setup])

    groups = first.groups("X"), second.groups("Y")
    bandwidths = first._setup.design.bandwidths
    squares = squared_mmd(*groups, len(bandwidths))
    rng = np.random.default_rng([first._setup.seed, 2])
    pvalue = two_sample_pvalue(*groups, len(bandwidths), n_resamples, rng)
    counts = first.n_samples_seen_, second.n_samples_seen_
    return MMDTest(float(squares.mean()), pvalue, bandwidths, tuple(squares.tolist()), counts)


def _pooled_setup(model: "_Grouping", rows: Rows, others: Rows) -> Setup:
    """X's encoding, with frequencies from the pilots of both."""
    (setup,), drawn = with_aligned(rows, lambda r, _: fitting.choose_setups([model], r, [None]))
    encoding = setup.encoding
    if encoding.rules is None and others.X.row_shape != rows.X.row_shape:
        raise ValueError(
            f"X has {rows.X.row_shape[0]} columns but Y has {others.X.row_shape[0]}. "
            "Give both the same columns."
        )
    other = with_aligned(others.select(encoding.kinds), lambda r, _: draw_pilot(r, setup.seed))
    if drawn is None or not len(other.block):
        raise ValueError(str(no_rows_error(weighted=others.has_weights)).replace("X", "Y"))
    blocks: list[Block] = [encoding.encode(part.block, "drop")[0] for part in (drawn, other)]
    blocks = [block for block in blocks if len(block)]
    design = setup.design
    if blocks:
        X = np.vstack([block.X for block in blocks]).astype(np.float64)
        weight = np.concatenate([block.weights / block.weights.mean() for block in blocks])
        design = model.design(X, weight, encoding.indicators, np.random.default_rng(setup.seed))
    return dataclasses.replace(
        setup, design=design, pilot_mean=None, pilot_spread=None, baseline=None
    )


class _Grouping(Model):
    """The pass over one sample."""

    def __init__(
        self,
        bandwidth: Any,
        n_frequencies: int,
        standardize: bool,
        missing: str,
        sample_dims: str | Sequence[str] | None,
        random_state: Any,
    ) -> None:
        self.bandwidth = bandwidth
        self.n_frequencies = n_frequencies
        self.standardize = standardize
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state

    def design(
        self, X: np.ndarray, weight: np.ndarray, indicators: np.ndarray, rng: np.random.Generator
    ) -> DriftDesign:
        bandwidth = checked_bandwidth(self.bandwidth)
        return design_drift(
            X,
            weight,
            indicators,
            rng,
            n_frequencies=int(self.n_frequencies),
            bandwidth=None if isinstance(bandwidth, str) else bandwidth,
            standardize=bool(self.standardize),
        )

    def groups(self, name: str) -> GroupSums:
        groups = self._summary.values["groups"]
        if np.count_nonzero(groups.weights) < 2:
            raise ValueError(f"{name} has too few rows for a test: {self.n_samples_seen_}.")
        return groups

    def _check_settings(self) -> None:
        checked_bandwidth(self.bandwidth)
        check_count("n_frequencies", self.n_frequencies)
        check_geometry("euclidean", self.standardize)

    def _choose(
        self, pilot: Pilot, rng: np.random.Generator, column_weights: np.ndarray | None
    ) -> DriftDesign:
        return self.design(pilot.X, pilot.weight, pilot.indicators, rng)

    def _statistics(self, design: DriftDesign, *, repeatable: bool) -> dict[str, Statistic]:
        return {"groups": GroupSketches(design.features, design.seed)}

    def _solve(self, solving: Solving) -> dict[str, Any]:
        return {}

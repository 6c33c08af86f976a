"""The search for a kernel's bandwidths and smoothness, whatever its trials are judged by."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.core.kernels import Kernel, Matern, Stationary, add
from streamrff.core.records import record
from streamrff.core.scaling import Scaling, robust_moments
from streamrff.methods.ridge.penalty import walk

# The error is flat near the best bandwidth, so steps of this ratio and one parabola find it.
_STRIDE = 1.6
# A change must gain this much log likelihood for each parameter that it brings (Akaike's is 1).
_CHARGE = 1.5


@record
class Step:
    """One thing that tuning tried. ``error`` is its left-out share of the targets' variance."""

    name: str
    error: float
    kept: bool


@record
class Tuning:
    """What was chosen from the pilot, and the evidence for it."""

    kernel: Any  # on the scaled columns; None for a network
    bandwidth: (
        float | np.ndarray | None
    )  # of the first stationary term; one overall figure if tuned
    steps: tuple[Step, ...] = ()
    bandwidths: np.ndarray | None = None  # the last ones tried
    errors: np.ndarray | None = None  # theirs, as shares of the targets' variance
    warped: tuple[int, ...] = ()  # columns passed through asinh
    learnt_metric: bool = False  # the columns have bandwidths of their own, or are projected
    learnt_frequencies: bool = False  # so no kernel describes the features
    alpha: float | None = None  # the penalty that suited the pilot
    float32_limited: bool = False  # float32 would not allow it
    unseen_below: float = 1.0  # rows with hashes below this shaped no feature
    # Predictions stay near the targets' range. Validation can favour a kernel that needs a tiny
    # penalty, and then swings wildly where there are no rows. A kernel that was given, or one with
    # a trend, is left as it is.
    is_bounded: bool = False

    @classmethod
    def given(cls, kernel: Kernel) -> "Tuning":
        terms = [term for term in kernel.parts if isinstance(term, Stationary)]
        width = terms[0].bandwidth if terms else math.inf
        return cls(kernel, np.array(width) if isinstance(width, tuple) else float(width))

    @property
    def is_searched(self) -> bool:
        """The pilot's targets chose the kernel."""
        return self.bandwidths is not None

    def __str__(self) -> str:
        if self.kernel is None:
            return "learnt phases"
        chosen = [step.name for step in self.steps if step.kept and step.name != "bandwidth"]
        names = " + ".join(type(term).__name__ for term in self.kernel.parts)
        is_one = isinstance(self.bandwidth, float) and math.isfinite(self.bandwidth)
        width = f", bandwidth {self.bandwidth:.3g}" if is_one else ""
        return f"{names} kernel{width}" + (f"; chose {', '.join(chosen)}" if chosen else "")


@record
class View:
    """The rows that trials use, as a kernel sees them: scaled, and projected on any ``axes``."""

    U: np.ndarray
    weight: np.ndarray
    scaling: Scaling
    axes: np.ndarray | None = None

    @cached_property
    def spread(self) -> np.ndarray:
        return robust_moments(self.U[:1024], self.weight[:1024])[1]

    def projected(self, axes: np.ndarray) -> "View":
        return replace(self, U=self.U @ axes, axes=axes if self.axes is None else self.axes @ axes)


@dataclass(frozen=True)
class KernelSpec:
    kernel: Kernel
    view: View
    sampling: str = "auto"

    def term(self, index: int) -> Any:
        return self.kernel.parts[index]

    def columns(self, index: int) -> np.ndarray:
        return self.term(index).indices(self.view.U.shape[1])

    def with_term(self, index: int, term: Any = None, **settings: Any) -> "KernelSpec":
        parts = list(self.kernel.parts)
        parts[index] = (term or parts[index]).changed(**settings)
        return replace(self, kernel=add(parts))

    def widened(self, index: int, factor: np.ndarray | float) -> "KernelSpec":
        widths = np.multiply(self.term(index).bandwidth, factor)
        return self.with_term(index, bandwidth=widths if np.ptp(widths) else widths.flat[0])

    def overall(self, index: int) -> float:
        """The one bandwidth that gives the same mean square distance."""
        return float(np.mean(np.power(self.term(index).bandwidth, -2.0)) ** -0.5)


@dataclass(frozen=True)
class Trial:
    """A kernel at its best penalty."""

    cost: float  # minus a log likelihood
    error: float  # as a share of the targets' variance
    alpha: float  # for rows of mean weight 1
    degrees_of_freedom: float = 0.0
    float32_limited: bool = False


@dataclass
class Search:
    evaluate: Any  # from a ``KernelSpec`` to its ``Trial``
    free: Sequence[int]  # the terms whose bandwidths are open
    resolution: int  # about how many waves there are to fit detail with
    steps: list[Step] = field(default_factory=list)
    limited: Callable[[KernelSpec], KernelSpec] = lambda spec: spec
    _trials: dict[KernelSpec, Trial] = field(default_factory=dict)
    _lines: dict[KernelSpec, list[KernelSpec]] = field(default_factory=dict)

    def trial(self, spec: KernelSpec) -> Trial:
        if spec not in self._trials:
            self._trials[spec] = self.evaluate(spec)
        return self._trials[spec]

    def cost(self, spec: KernelSpec) -> float:
        return self.trial(spec).cost

    def choose(
        self, name: str, best: KernelSpec, other: KernelSpec, added: float = 1
    ) -> KernelSpec:
        """The better, when the other is charged for the parameters that it has ``added``."""
        kept = other is best or bool(self.cost(other) + _CHARGE * added < self.cost(best))
        self.steps.append(Step(name, self.trial(other).error, kept))
        return other if kept else best

    def line(self, changed: Callable[[float], KernelSpec], margin: float = 0.0) -> KernelSpec:
        """The best ``changed(factor)``, from a factor of 1."""
        tried: dict[float, KernelSpec] = {}

        def cost(place: float) -> float:
            return self.cost(tried.setdefault(place, self.limited(changed(_STRIDE**place))))

        best: float = walk(cost, margin)
        left, middle, right = cost(best - 1), cost(best), cost(best + 1)
        if not margin and middle < min(left, right):
            shift = (left - right) / (2 * (left + right - 2 * middle))
            best += shift if abs(shift) > 0.15 and cost(best + shift) < middle else 0
        self._lines[tried[best]] = [tried[place] for place in sorted(tried)]
        return tried[best]

    def refine(self, spec: KernelSpec) -> KernelSpec:
        """Each open term's overall bandwidth, the first term's last."""
        for index in reversed(self.free):
            spec = self.line(lambda factor: spec.widened(index, factor))  # noqa: B023
        return spec

    def scan(self, spec: KernelSpec) -> KernelSpec:
        """Look widely first: a fast wiggle is invisible until the bandwidth is near its own."""
        radii = {i: np.linalg.norm(spec.view.spread[spec.columns(i)]) or 1.0 for i in self.free}
        for index, radius in radii.items():
            spec = spec.with_term(index, bandwidth=radius)
        for index in reversed(self.free):
            finest = 0.25 * self.resolution ** (-1 / len(spec.columns(index)))
            shares = [share for share in 1.5 / 3.0 ** np.arange(8) if share > finest]
            tried = [self.limited(spec.widened(index, share)) for share in shares]
            # Of near equals the widest, which bridges gaps best.
            spec = tried[np.argmin([self.cost(own) + i for i, own in enumerate(tried)])]
        return self.refine(spec)

    def roughen(self, best: KernelSpec) -> KernelSpec:
        """From the Gaussian kernel to rougher ones, for as long as each does better."""
        for nu in (2.5, 1.5, 0.5):
            old = best.term(0)
            other = self.refine(best.with_term(0, Matern(old.bandwidth, nu, old.columns)))
            if (best := self.choose(f"Matern {nu}", best, other)) is not other:
                break
        return best

    def report(self, spec: KernelSpec, row_weight: float) -> Tuning:
        """``row_weight`` is the mean weight of all the rows."""
        trial, warp = self.trial(spec), spec.view.scaling.warp
        tuning = replace(
            Tuning.given(spec.kernel),
            steps=tuple(self.steps),
            alpha=trial.alpha * row_weight,
            float32_limited=trial.float32_limited,
        )
        if not self.free:
            return tuning
        first, line = self.free[0], self._lines.get(spec, [spec])
        is_first = not any(isinstance(term, Stationary) for term in spec.kernel.parts[:first])
        has_own = any(np.ndim(spec.term(index).bandwidth) for index in self.free)
        return replace(
            tuning,
            bandwidth=spec.overall(first) if is_first else tuning.bandwidth,
            bandwidths=np.array([own.overall(first) for own in line]),
            errors=np.array([self.trial(own).error for own in line]),
            warped=() if warp is None else tuple(np.flatnonzero(warp).tolist()),
            learnt_metric=has_own or spec.view.axes is not None,
            is_bounded=all(isinstance(term, Stationary) for term in spec.kernel.parts),
        )


def marginal_likelihood(
    values: np.ndarray, left: np.ndarray, n_rows: int, alphas: np.ndarray
) -> np.ndarray:
    """Minus its logarithm at each alpha, for the best variance.

    ``values`` are the eigenvalues of K, and ``left`` is y' (I + K / alpha)^-1 y.
    """
    return (n_rows * np.log(left.clip(1e-300)) + np.log1p(values / alphas[:, None]).sum(axis=1)) / 2

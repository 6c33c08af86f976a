"""Everything that a ridge model takes from its pass over the rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, uniform_hash
from streamrff.core.records import record
from streamrff.core.statistics.moments import ColumnMoments, Moments
from streamrff.core.statistics.sample import RowSample, Sample
from streamrff.core.statistics.scatter import NormalEquations, Scatter
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.ridge.classes import OTHER, ClassCoding, code_labels, find_classes
from streamrff.methods.ridge.scorecards import ValidatedRows, pool_pseudo_samples

# Labels are coded this many values at a time, which bounds the memory that many classes take.
_CODED_VALUES = 2**21


def _either(first: Any, second: Any) -> Any:
    return first + second if first and second else first or second


@record
class RidgeTotals:
    equations: Any  # the solver's value, which can make room for targets
    linear: Scatter | None  # the normal equations of a linear model, over the sampled rows
    sample: Sample  # of the rows since the last solve, to validate and calibrate on
    weight: float  # class weights included
    weight_squared: float
    classes: np.ndarray | None  # those seen so far, sorted; None for regression
    targets: Moments | None = None  # None for classes, and before the first row
    past: ValidatedRows | None = None  # what is left of the other rows' samples

    @property
    def n_rows(self) -> int:
        return self.sample.n_seen + (self.past.n_rows if self.past else 0)

    def pseudo_samples(self) -> Block | None:
        """Made-up rows like those of a solved model, with their classes."""
        return None if self.past is None else pool_pseudo_samples(self.past.cards)

    @property
    def n_targets(self) -> int:
        if self.classes is not None:
            return len(self.classes)
        assert self.targets is not None
        return len(self.targets.mean)

    @property
    def effective_rows(self) -> float:
        return self.weight**2 / self.weight_squared

    def __add__(self, other: "RidgeTotals") -> "RidgeTotals":
        first, second = self, other
        if self.classes is not None and other.classes is not None:
            classes = find_classes(self.classes, other.classes)
            first, second = self.with_classes(classes), other.with_classes(classes)
        return RidgeTotals(
            first.equations + second.equations,
            _either(first.linear, second.linear),
            self.sample + other.sample,
            self.weight + other.weight,
            self.weight_squared + other.weight_squared,
            first.classes,
            _either(self.targets, other.targets),
            _either(first.past, second.past),
        )

    def with_classes(self, classes: np.ndarray) -> "RidgeTotals":
        """Make room for new classes. Every row so far was in some other class."""
        if self.classes is None or len(classes) == len(self.classes):
            return replace(self, classes=classes)
        indices = np.searchsorted(classes, self.classes) if len(self.classes) else np.arange(0)
        equations = self.equations.with_targets(indices, len(classes), OTHER)
        linear = self.linear and self.linear.with_targets(indices, len(classes), OTHER)
        fill = getattr(equations, "fill", OTHER)
        past = self.past and self.past.with_targets(indices, len(classes), fill)
        return replace(self, equations=equations, linear=linear, classes=classes, past=past)


@dataclass(frozen=True)
class RidgeSums(Statistic[RidgeTotals]):
    """With a ``coding``, the targets are classes, and a class may first appear in any block.

    With a ``rate``, ``equations`` sees each row with probability min(1, rate * weight),
    reweighted to stand for all of them.
    """

    equations: Any  # the solver's statistic: a dataclass with ``n_targets``
    linear: NormalEquations | None
    sample: RowSample
    coding: ClassCoding | None = None
    rate: float | None = None
    classes: np.ndarray | None = None  # known beforehand; ``equations`` then has ``for_classes``

    def zero(self) -> RidgeTotals:
        classes = np.empty(0) if self.coding and self.classes is None else self.classes
        own = self if classes is None else self._for_classes(classes)
        linear = own.linear.zero() if own.linear else None
        return RidgeTotals(own.equations.zero(), linear, self.sample.zero(), 0.0, 0.0, classes)

    def update(self, value: RidgeTotals, block: Block) -> RidgeTotals:
        if self.coding is None or value.classes is None:
            targets = ColumnMoments(block.y.shape[1])
            seen = targets.update(value.targets or targets.zero(), replace(block, X=block.y))
            value = self._add(replace(value, targets=seen), block)
        else:
            block, classes = self.coding.weigh(block), find_classes(value.classes, block.y)
            value, own = value.with_classes(classes), self._for_classes(classes)
            for part in block.split(_CODED_VALUES // len(classes)):
                value = own._add(value, replace(part, y=code_labels(part.y, classes)))
        w = block.weights
        return replace(
            value,
            sample=self.sample.update(value.sample, block),
            weight=value.weight + float(w.sum()),
            weight_squared=value.weight_squared + float(w @ w),
        )

    def footprint(self) -> Footprint:
        total = self.equations.footprint() + self.sample.footprint()
        if self.linear is not None:
            total += self.linear.footprint()
        if self.coding is not None:  # a new class copies the value
            total = replace(total, scratch=total.scratch + total.value + 8 * _CODED_VALUES)
        if self.rate is not None:
            total = replace(total, scratch_per_row=total.scratch_per_row + 8 * self.sample.n_values)
        return total

    def _add(self, value: RidgeTotals, block: Block) -> RidgeTotals:
        linear = self.linear.update(value.linear, block) if self.linear and value.linear else None
        if self.rate is not None:
            chance = np.minimum(1.0, self.rate * block.weights)
            kept = uniform_hash(block.position, self.sample.seed + 1) < chance
            block = replace(block[kept], weight=block.weights[kept] / chance[kept])
        equations = self.equations.update(value.equations, block) if block else value.equations
        return replace(value, equations=equations, linear=linear)

    def _for_classes(self, classes: np.ndarray) -> "RidgeSums":
        if self.classes is None:
            equations = replace(self.equations, n_targets=len(classes))
        else:
            equations = self.equations.for_classes(classes)
        linear = self.linear and replace(self.linear, n_targets=len(classes))
        return replace(self, equations=equations, linear=linear)

"""Whether a batch is far from a model's rows, judged by sums that its pass gathers anyway."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.records import record
from streamrff.core.statistics.moments import ColumnMoments, Moments
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.drift import marginal

# Far is a mean this many deviations away, or a deviation beyond these multiples. Heavy tails make
# most batches narrower than the whole, so the lower one is lax.
_SHIFT, _WIDER, _NARROWER = 0.5, 1.5, 0.2
# For classes, it is this share of the rows; or one class that is this many times as common.
_MOVED_SHARE, _COMMONER = 0.2, 5.0
_CHANCE = 1e-4  # of a false alarm
# A narrow batch of whole numbers up to this far apart is a slice of a calendar, as of month or day.
_CALENDAR_RANGE, _SLICE = 366, 0.6


@record
class TargetTally:
    moments: Moments
    classes: dict[object, float]  # their rows

    def __add__(self, other: "TargetTally") -> "TargetTally":
        classes = {
            c: self.classes.get(c, 0) + other.classes.get(c, 0)
            for c in self.classes | other.classes
        }
        return TargetTally(self.moments + other.moments, classes)


@dataclass(frozen=True)
class Targets(Statistic[TargetTally]):
    n_targets: int  # 0 for classes

    def zero(self) -> TargetTally:
        return TargetTally(ColumnMoments(self.n_targets).zero(), {})

    def update(self, value: TargetTally, block: Block) -> TargetTally:
        if not self.n_targets:
            return value + TargetTally(self.zero().moments, dict(Counter(block.y.tolist())))
        rows = replace(block, X=np.ascontiguousarray(block.y))
        return replace(value, moments=ColumnMoments(self.n_targets).update(value.moments, rows))

    def footprint(self) -> Footprint:
        return Footprint(32 * self.n_targets + 2**17, 0, 3e-8, 8 * self.n_targets + 48)


def far_columns(model: Moments, batch: Moments, *, calendars: bool) -> np.ndarray:
    """A mask of the columns whose mean or spread is far from the model's, beyond doubt."""
    sides = [
        np.array([np.full(len(m.mean), m.effective_rows), m.mean, m.variance])
        for m in (model, batch)
    ]
    ends = np.array([model.low, model.high, batch.low, batch.high])
    reach = np.abs(ends - model.mean).max(axis=0)
    level, spread = (
        p < _CHANCE / len(reach) for p in marginal.moment_pvalues(sides[0], sides[1], reach)
    )
    old, new = np.sqrt(model.variance), np.sqrt(batch.variance)
    far = level & (np.abs(batch.mean - model.mean) > _SHIFT * old)
    far |= spread & ((new > _WIDER * old) | (new < _NARROWER * old))
    whole = (ends == np.rint(ends)).all(axis=0) & (np.ptp(ends, axis=0) <= _CALENDAR_RANGE)
    return far & ~(calendars & whole & (new <= _SLICE * old))


def far_class(
    model: dict[object, float], batch: dict[object, float]
) -> tuple[object, float, float] | None:
    """The class whose share moved most, with that share before and after, if they are far apart."""
    labels = list(model | batch)
    a, b = (np.array([side.get(label, 0.0) for label in labels]) for side in (model, batch))
    old, new = a / a.sum(), b / b.sum()
    sure = marginal.share_pvalues(a, a.sum(), b, b.sum()) < _CHANCE / len(labels)
    leap = np.maximum(old, new) > _COMMONER * np.minimum(old, new)
    far = sure & (leap | (np.abs(new - old).sum() / 2 > _MOVED_SHARE))
    most = int(np.argmax(np.where(far, np.abs(new - old) + 1e-9 * (new > old), -1)))
    return (labels[most], old[most], new[most]) if far.any() else None

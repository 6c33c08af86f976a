"""Which columns changed between two profiles, and how."""

import numpy as np
from scipy import special

from streamrff.core.records import record
from streamrff.methods.drift import marginal
from streamrff.methods.drift.profile import Profile

LEVEL = 0.05  # of significance, for the verdicts

# A batch is far if its mean is this many deviations away, or its deviation is beyond these
# multiples. Heavy tails make most batches narrower than the whole, so the lower one is lax.
_SHIFT, _WIDER, _NARROWER = 0.5, 1.5, 0.2
# For classes, it is this share of the rows; or one class that is this many times as common.
_MOVED_SHARE, _COMMONER = 0.2, 5.0
_CHANCE = 1e-4  # of a false alarm for a batch
# A narrow batch of whole numbers up to this far apart is a slice of a calendar, as of month or day.
_CALENDAR_RANGE, _SLICE = 366, 0.6


@record
class Changes:
    """For each column."""

    pvalue: np.ndarray  # corrected for their number
    kind: np.ndarray  # "level", "spread", "shape", "gaps" or "categories"
    size: np.ndarray  # the largest change in the share of rows below a value, or in some categories


def compare_columns(
    before: Profile, after: Profile, is_text: np.ndarray, *, binned: bool, unseen: float = 0.0
) -> Changes:
    """Numbers are compared by rank if they are ``binned``, and otherwise by their moments.

    ``unseen`` is the share of rows that ``before`` left out, whose gaps it did not count.
    """
    a, b = before.counts[:, :-1].copy(), after.counts[:, :-1].copy()
    commonest = np.argsort(-(a + b)[is_text], axis=1, kind="stable")  # so that rare ones are pooled
    for counts in (a, b):
        counts[is_text] = np.take_along_axis(counts[is_text], commonest, axis=1)
    shape, excess = marginal.bin_pvalues(a, b), shares(b) - shares(a)
    if binned:
        level, spread = marginal.rank_pvalues(a, b)
        size = np.abs(np.cumsum(excess, axis=1)).max(axis=1)
    else:
        level, spread = _moment_pvalues(before, after)
        size = _between_normals(before, after)
    size = np.where(is_text, np.abs(excess).sum(axis=1) / 2, size) * (a.any(1) & b.any(1))
    ranks = np.where(is_text, 1.0, np.minimum(level, spread))
    moved, (gaps, more_gaps) = np.minimum(ranks, shape), _gaps(before.counts, after.counts, unseen)

    # A large change trips several tests, so the moments say which it mostly is.
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = np.abs(after.mean - before.mean) / np.sqrt(before.variance)
        stretch = np.abs(np.log(after.variance / before.variance)) / 2
    is_level = np.where(np.maximum(level, spread) < LEVEL, level < 1, level <= spread)
    is_level &= ~((spread < LEVEL) & (stretch > shift) & (shift < 1))
    is_gaps = np.where(np.maximum(gaps, moved) < LEVEL / 4, more_gaps > size, gaps < moved)
    cases = [is_gaps, is_text, (shape < ranks) & (ranks > LEVEL / 4), is_level]
    kind = np.select(cases, ["gaps", "categories", "shape", "level"], "spread")
    has_gaps = before.counts[:, -1] + after.counts[:, -1] > 0
    n_tests = np.where(is_text, 1, 3 if binned else 2) + has_gaps
    pvalue = marginal.holm(n_tests * np.minimum(moved, gaps))
    return Changes(pvalue, kind, np.maximum(size, more_gaps))


def linear_mmd(before: Profile, after: Profile, is_text: np.ndarray) -> float:
    """The mean, over the columns of numbers, of their unbiased squared shift in deviations."""
    (n, mean, variance), (m, new_mean, new_variance) = before.moments, after.moments
    known = (n > 1) & (m > 1) & (variance > 0) & ~is_text
    noise = variance / np.maximum(n - 1, 1) + new_variance / np.maximum(m - 1, 1)
    squares = ((new_mean - mean) ** 2 - noise)[known] / variance[known]
    return float(squares.mean()) if known.any() else 0.0


def drifted_columns(model: Profile, batch: Profile, *, calendars: bool) -> np.ndarray:
    """A mask of the columns whose mean or spread is far from the model's, beyond doubt."""
    level, spread = (p < _CHANCE / len(p) for p in _moment_pvalues(model, batch))
    old, new = np.sqrt(model.variance), np.sqrt(batch.variance)
    far = level & (np.abs(batch.mean - model.mean) > _SHIFT * old)
    far |= spread & ((new > _WIDER * old) | (new < _NARROWER * old))
    ends = np.array([model.low, model.high, batch.low, batch.high])
    whole = (ends == np.rint(ends)).all(axis=0) & (np.ptp(ends, axis=0) <= _CALENDAR_RANGE)
    return far & ~(calendars & whole & (new <= _SLICE * old))


def drifted_class(
    model: dict[object, int], batch: dict[object, int]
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


def shares(counts: np.ndarray) -> np.ndarray:
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1e-300)


def _moment_pvalues(before: Profile, after: Profile) -> tuple[np.ndarray, np.ndarray]:
    ends = np.array([before.low, before.high, after.low, after.high])
    reach = np.abs(ends - before.mean).max(axis=0)
    return marginal.moment_pvalues(before.moments, after.moments, reach)


def _gaps(before: np.ndarray, after: np.ndarray, unseen: float) -> tuple[np.ndarray, np.ndarray]:
    """The p-value of the change in their share, and its size."""
    least, new = shares(before)[:, -1] * (1 - unseen), shares(after)[:, -1]
    old, n, m = new.clip(least, least + unseen), before.sum(axis=1), after.sum(axis=1)
    return marginal.share_pvalues(old * n, n, after[:, -1], m), np.abs(new - old)


def _between_normals(before: Profile, after: Profile) -> np.ndarray:
    """Kolmogorov's distance, were both normal."""
    least = np.maximum(1e-6 * np.abs(before.mean), 1e-150)
    laws = [(side.mean, np.maximum(np.sqrt(side.variance), least)) for side in (before, after)]
    x = np.vstack([mean + np.linspace(-3, 3, 25)[:, None] * deviation for mean, deviation in laws])
    first, second = (special.ndtr((x - mean) / deviation) for mean, deviation in laws)
    return np.abs(first - second).max(axis=0)

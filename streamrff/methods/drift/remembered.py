"""What a model's summary tells of the columns that it was fitted on."""

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding
from streamrff.core.statistics.summary import Summary
from streamrff.methods.drift import marginal
from streamrff.methods.drift.changes import Side


def remembered(
    encoding: Encoding, summary: Summary, sample: Block | None
) -> tuple[Side, np.ndarray]:
    """The columns as they were before any gap was filled, and their values' reach from the mean.

    Moments say nothing of coded categories, which come from ``sample``, if there is one.
    """
    moments, numeric = summary.moments, ~encoding.indicators
    rows, gaps = moments.effective_rows, summary.gaps.imputed / moments.n_samples
    known = np.maximum(1 - gaps, 1e-300)
    mean = moments.mean + (moments.mean - encoding.fill) * np.where(gaps < 1, gaps / known, 0)
    variance = np.maximum(moments.variance / known - gaps * (mean - encoding.fill) ** 2, 0)
    reach = np.maximum(moments.high - mean, mean - moments.low)

    categories, start = [], 0
    for rule in encoding.rules or ():
        columns, start = slice(start, start + rule.width), start + rule.width
        if rule.kind != "text":
            continue
        if not rule.is_coded:
            counts = rows * np.append(
                moments.mean[columns], max(0, 1 - moments.mean[columns].sum())
            )
        elif sample is None:
            counts = np.zeros(len(rule.categories) + 1)
        else:
            codes, size = sample.X[:, columns.start].astype(np.intp), len(rule.categories) + 1
            tally = [np.bincount(codes, w, size) for w in (sample.weights, sample.weights**2)]
            counts = marginal.effective_counts(np.array(tally))
        categories.append(_with_gaps_last(rule, counts, gaps[columns.start]))
    counts = rows * np.c_[1 - gaps, gaps][numeric]
    return Side(counts, mean[numeric], variance[numeric], tuple(categories)), reach[numeric]


def _with_gaps_last(rule: Rule, counts: np.ndarray, gap_share: float) -> np.ndarray:
    """A gap was filled in as the category None, or else as one that has no code."""
    if None in rule.slots:
        return np.append(np.delete(counts, rule.slots[None]), counts[rule.slots[None]])
    gaps = min(counts[-1], gap_share * counts.sum())
    return np.append(counts[:-1], [counts[-1] - gaps, gaps])

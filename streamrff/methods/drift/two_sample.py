"""A two-sample test on group sketches, calibrated by the wild bootstrap."""

import numpy as np

from streamrff.methods.drift.groups import GroupSums

_ROUNDING = 1e-12  # squared: sketches are summed in float32, and agree to about 1e-6


def squared_mmd(first: GroupSums, second: GroupSums, n_scales: int) -> np.ndarray:
    """An unbiased estimate at each scale. Frequencies are in equal runs, one for each scale."""

    def with_itself(groups: GroupSums) -> np.ndarray:
        weights, sums = groups.weights / groups.weights.sum(), groups.sums / groups.weights.sum()
        pairs = np.abs(sums.sum(axis=0)) ** 2 - (np.abs(sums) ** 2).sum(axis=0)
        return pairs / max(1 - weights @ weights, 1e-12)

    means = [groups.sums.sum(axis=0) / groups.weights.sum() for groups in (first, second)]
    terms = with_itself(first) + with_itself(second) - 2 * (means[0] * means[1].conj()).real
    return terms.reshape(n_scales, -1).mean(axis=1)


def two_sample_pvalue(
    first: GroupSums, second: GroupSums, n_scales: int, n_resamples: int, rng: np.random.Generator
) -> float:
    """The chance, under equal distributions, of a gap this large at any of the scales.

    The gap between the two sketches is a sum of one term for each group. With equal distributions
    the terms are independent with mean zero, so flipping their signs at random gives the null.
    """
    totals = first.weights.sum(), second.weights.sum()
    rows = [_effective(groups.weights) for groups in (first, second)]
    means = first.sums.sum(axis=0) / totals[0], second.sums.sum(axis=0) / totals[1]
    pooled = (rows[0] * means[0] + rows[1] * means[1]) / sum(rows)
    terms = np.vstack(
        [
            (first.sums - first.weights[:, None] * pooled) / totals[0],
            (second.weights[:, None] * pooled - second.sums) / totals[1],
        ]
    )
    signs = rng.choice([-1.0, 1.0], (n_resamples + 1, len(terms)))
    signs[0] = 1  # the gap that was observed
    scores = np.zeros((n_scales, len(signs)))
    for scale, part in enumerate(np.split(terms, n_scales, axis=1)):
        if np.mean(np.abs(part) ** 2) * len(terms) < _ROUNDING:
            continue
        gram = (part @ part.conj().T).real
        np.fill_diagonal(gram, 0)
        scores[scale] = np.einsum("ij,ij->i", signs @ gram, signs) / (np.linalg.norm(gram) or 1.0)
    largest = scores.max(axis=0)
    return float(np.mean(largest >= largest[0] - 1e-9))


def _effective(weights: np.ndarray) -> float:
    """About the number of rows behind the groups, from how evenly the hash spread their weight."""
    shares = weights / weights.sum()
    return float(1 / max(shares @ shares - 1 / len(shares), 1e-18))

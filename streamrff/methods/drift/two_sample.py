"""Two-sample tests: on group sketches by the wild bootstrap, or on whole sketches by a bound."""

import numpy as np
from scipy import special

from streamrff.methods.drift.groups import Groups

_ROUNDING = 1e-12  # squared: sketches are summed in float32, and agree to about 1e-6


def squared_mmd(first: Groups, second: Groups, n_scales: int) -> np.ndarray:
    """An unbiased estimate at each scale. Frequencies are in equal runs, one for each scale."""

    def with_itself(groups: Groups) -> np.ndarray:
        weights, sums = groups.weights / groups.weights.sum(), groups.sums / groups.weights.sum()
        pairs = np.abs(sums.sum(axis=0)) ** 2 - (np.abs(sums) ** 2).sum(axis=0)
        return pairs / max(1 - weights @ weights, 1e-12)

    means = [groups.sums.sum(axis=0) / groups.weights.sum() for groups in (first, second)]
    terms = with_itself(first) + with_itself(second) - 2 * (means[0] * means[1].conj()).real
    return terms.reshape(n_scales, -1).mean(axis=1)


def two_sample_pvalue(
    first: Groups, second: Groups, n_scales: int, n_resamples: int, rng: np.random.Generator
) -> float:
    """The chance, under equal distributions, of a gap this large at any of the scales.

    The gap between the two sketches is a sum of one term for each group. With equal distributions
    the terms are independent with mean zero, so flipping their signs at random gives the null.
    """
    totals = first.weights.sum(), second.weights.sum()
    shares = np.concatenate([first.weights / totals[0], -second.weights / totals[1]])
    sums = np.vstack([first.sums / totals[0], -second.sums / totals[1]])
    signs = rng.choice([-1.0, 1.0], (n_resamples + 1, len(sums)))
    signs[0] = 1  # the gap that was observed
    scores = np.zeros((n_scales, len(signs)))
    for scale, part in enumerate(np.split(sums, n_scales, axis=1)):
        (a, noise_a), (b, noise_b) = (_mean(part[s], shares[s]) for s in (shares > 0, shares < 0))
        terms = part - shares[:, None] * (noise_b * a + noise_a * b) / (noise_a + noise_b)
        if np.mean(np.abs(terms) ** 2) * len(terms) < _ROUNDING:
            continue
        # The terms all share the pooled mean's own error, which matters if there are few.
        shared = np.outer(shares, shares) / (1 / noise_a + 1 / noise_b)
        gram = (terms @ terms.conj().T).real + shared
        np.fill_diagonal(gram, 0)
        scores[scale] = np.einsum("ij,ij->i", signs @ gram, signs) / (np.linalg.norm(gram) or 1.0)
    largest = scores.max(axis=0)
    return float(np.mean(largest >= largest[0] - 1e-9))


def _mean(sums: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, float]:
    """The sketch of one side, and its variance, summed over the frequencies."""
    mean = sums.sum(axis=0) / shares.sum()
    squares = float(np.sum(np.abs(sums - shares[:, None] * mean) ** 2))
    return mean, squares / max(1 - shares @ shares, 1e-12) + 1e-100


def sketch_pvalue(values: np.ndarray, noise: np.ndarray, added: float) -> float:
    """From two sketches alone, as rows; their variances over one row's; and that of added noise.

    They do not show how the frequencies' errors go together, so each is tested alone, with
    Bonferroni's correction. Whatever the shape of a complex error, the far tail of its square is
    within that of a chi-square of one degree (Szekely and Bakirov 2003).
    """
    pooled = 1 - np.abs(noise[::-1] @ values / noise.sum()) ** 2
    own = noise @ (1 - np.abs(values) ** 2) / noise.sum()
    variance = (np.maximum(np.maximum(pooled, own), 0) + _ROUNDING**0.5) * noise.sum() + added
    largest = np.max(np.abs(values[0] - values[1]) ** 2 / (variance + _ROUNDING))
    return min(1.0, values.shape[1] * float(special.chdtrc(1, largest)))

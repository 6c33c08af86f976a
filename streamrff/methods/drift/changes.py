"""Which columns changed between two sets of rows, and how."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from streamrff.core.records import record
from streamrff.methods.drift import marginal
from streamrff.methods.drift.profile import ColumnProfiles, Profile
from streamrff.methods.drift.runs import design_effects

LEVEL = 0.05  # of significance, for the verdicts


@record
class Side:
    """One set of rows. Counts are in effective rows, with the gaps last."""

    counts: np.ndarray  # (columns of numbers, bins + 1)
    mean: np.ndarray
    variance: np.ndarray
    categories: tuple[np.ndarray, ...]  # for each column of text
    # How many rows of a time series count as one: for the numbers, and then for the text.
    effects: np.ndarray | float = 1.0

    @classmethod
    def of(cls, profile: Profile, centre: np.ndarray) -> "Side":
        offset, square = profile.sums / np.maximum(profile.numbers[0, :, :-1].sum(axis=1), 1e-300)
        counts, *categories = map(marginal.effective_counts, (profile.numbers, *profile.categories))
        side = cls(counts, centre + offset, np.maximum(square - offset**2, 0), tuple(categories))
        return side._discounted(design_effects(profile.runs))

    def like(self, other: "Side") -> "Side":
        """For rows whose order is not known, but is presumably like the other's."""
        return self._discounted(np.asarray(other.effects))

    def _discounted(self, effects: np.ndarray) -> "Side":
        numbers, text = np.split(effects, [len(self.counts)])
        categories = tuple(one / effect for one, effect in zip(self.categories, text, strict=True))
        counts = self.counts / numbers[:, None]
        return replace(self, counts=counts, categories=categories, effects=effects)

    @property
    def moments(self) -> np.ndarray:
        return np.array([self.counts[:, :-1].sum(axis=1), self.mean, self.variance])


@dataclass(frozen=True)
class Change:
    """Of the column at ``place`` among those of numbers, or of text."""

    is_text: bool
    place: int
    pvalue: float
    kind: str  # "level", "spread", "shape", "gaps" or "categories"
    size: float  # the largest change in the share of rows below a value, or in some categories


@record
class Comparison:
    profiles: ColumnProfiles
    before: Side
    after: Side
    # Where ``before`` is a model's moments: how far the values of both lay from its mean,
    reach: np.ndarray | None = None
    unseen: float = 0.0  # and the share of rows that it left out, whose gaps it did not count

    def changes(self) -> list[Change]:
        """For each column of the profiles' encoding, with p-values corrected for their number."""
        numbers, text = (
            iter(self._of_numbers()),
            map(self._of_text, range(len(self.after.categories))),
        )
        found = [
            next(text if is_text else numbers) for is_text in self.profiles.encoding.indicators
        ]
        corrected = marginal.holm(np.array([change.pvalue for change in found])).tolist()
        return [replace(change, pvalue=p) for change, p in zip(found, corrected, strict=True)]

    def linear_mmd(self) -> float:
        """The mean, over the columns of numbers, of their unbiased squared shift in deviations."""
        (n, mean, variance), (m, new_mean, new_variance) = self.before.moments, self.after.moments
        known = (n > 1) & (m > 1) & (variance > 0)
        noise = variance / np.maximum(n - 1, 1) + new_variance / np.maximum(m - 1, 1)
        squares = ((new_mean - mean) ** 2 - noise)[known] / variance[known]
        return float(squares.mean()) if known.any() else 0.0

    def _of_numbers(self) -> list[Change]:
        before, after = self.before, self.after
        a, b = before.counts[:, :-1], after.counts[:, :-1]
        if self.reach is None:
            level, spread = marginal.rank_pvalues(a, b)
            shape = marginal.bin_pvalues(a, b)
            size = np.abs(np.cumsum(shares(a) - shares(b), axis=1)).max(axis=1)
        else:
            level, spread = marginal.moment_pvalues(before.moments, after.moments, self.reach)
            shape, size = np.ones(len(a)), _between_normals(before, after)
        size = size * (a.any(axis=1) & b.any(axis=1))
        gaps, more_gaps = self._of_gaps(before.counts, after.counts)

        # A large change trips several tests, so the moments say which it mostly is.
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = np.abs(after.mean - before.mean) / np.sqrt(before.variance)
            stretch = np.abs(np.log(after.variance / before.variance)) / 2
        is_level = np.where(np.maximum(level, spread) < LEVEL, level < 1, level <= spread)
        is_level &= ~((spread < LEVEL) & (stretch > shift) & (shift < 1))
        kinds = np.where(is_level, "level", "spread").astype(object)
        ranks, moved = np.minimum(level, spread), np.minimum(np.minimum(level, spread), shape)
        kinds[(shape < ranks) & (ranks > LEVEL / 4)] = "shape"
        mostly_gaps = np.where(np.maximum(gaps, moved) < LEVEL / 4, more_gaps > size, gaps < moved)
        kinds[mostly_gaps] = "gaps"
        tests = (3 if self.reach is None else 2) + (before.counts[:, -1] + after.counts[:, -1] > 0)
        parts = tests * np.minimum(moved, gaps), kinds, np.maximum(size, more_gaps)
        return [Change(False, i, *part) for i, part in enumerate(zip(*parts, strict=True))]

    def _of_text(self, place: int) -> Change:
        before, after = self.before.categories[place][None], self.after.categories[place][None]
        order = np.argsort(-(before + after)[0, :-1], kind="stable")
        a, b = before[:, order], after[:, order]
        (moved,), size = marginal.bin_pvalues(a, b), np.abs(shares(a) - shares(b)).sum() / 2
        size = float(size) * bool(a.any() and b.any())
        (gaps,), (more_gaps,) = self._of_gaps(before, after)
        mostly_gaps = more_gaps > size if max(gaps, moved) < LEVEL / 2 else gaps < moved
        tests, kind = (
            1 + bool(before[0, -1] + after[0, -1]),
            "gaps" if mostly_gaps else "categories",
        )
        return Change(True, place, tests * min(gaps, moved), kind, max(size, more_gaps))

    def _of_gaps(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counted, new = shares(before)[:, -1], shares(after)[:, -1]
        least = counted * (1 - self.unseen)
        old, n, m = new.clip(least, least + self.unseen), before.sum(axis=1), after.sum(axis=1)
        return marginal.share_pvalues(old * n, n, after[:, -1], m), np.abs(new - old)


def shares(counts: np.ndarray) -> np.ndarray:
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1e-300)


def _between_normals(before: Side, after: Side) -> np.ndarray:
    """Kolmogorov's distance, were both normal."""
    least = np.maximum(1e-6 * np.abs(before.mean), 1e-150)
    laws = [(side.mean, np.maximum(np.sqrt(side.variance), least)) for side in (before, after)]
    x = np.vstack([mean + np.linspace(-3, 3, 25)[:, None] * deviation for mean, deviation in laws])
    first, second = (special.ndtr((x - mean) / deviation) for mean, deviation in laws)
    return np.abs(first - second).max(axis=0)

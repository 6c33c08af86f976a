"""A share of the raw rows, chosen by a hash of their positions."""

from dataclasses import dataclass, replace

from streamrff.core.blocks import Block, uniform_hash
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic

# A share that has grown too large is cut by this factor, until it fits.
THINNING = 2**-0.5


@record
class Share:
    """The rows whose hash lies within ``rate`` after ``skip``, round the unit circle.

    Parts are kept apart, so that merging copies none.
    """

    rate: float
    most: int
    seed: int
    parts: tuple[Block, ...] = ()
    n_seen: int = 0
    skip: float = 0.0

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def below(self, rate: float) -> "Share":
        if rate >= self.rate:
            return self
        hashes = ((uniform_hash(part.position, self.seed) - self.skip) % 1 for part in self.parts)
        kept = (part[own < rate] for part, own in zip(self.parts, hashes, strict=True))
        return replace(self, rate=rate, parts=tuple(filter(len, kept)))

    def __add__(self, other: "Share") -> "Share":
        rate = min(self.rate, other.rate)
        parts = self.below(rate).parts + other.below(rate).parts
        total = replace(self, rate=rate, parts=parts, n_seen=self.n_seen + other.n_seen)
        while len(total) > self.most:
            total = total.below(total.rate * THINNING)
        return total


@dataclass(frozen=True)
class RowShare(Statistic[Share]):
    """A ``rate`` of the rows; less, if those would be more than ``most``."""

    rate: float
    most: int
    seed: int
    bytes: int  # that a value counts for in the plan
    skip: float = 0.0

    def zero(self) -> Share:
        return Share(self.rate, self.most, self.seed, skip=self.skip)

    def update(self, value: Share, block: Block) -> Share:
        return value + replace(value, rate=1.0, parts=(block,), n_seen=len(block))

    def footprint(self) -> Footprint:
        return Footprint(self.bytes, 0, 1e-8, scratch_per_row=40, batch_rows=65536)

"""A share of the raw rows, chosen by a hash of their positions."""

from dataclasses import dataclass

from streamrff.core.blocks import Block, uniform_hash
from streamrff.core.records import record
from streamrff.core.statistics.statistic import Footprint, Statistic

# A share that has grown too large is cut by this factor, until it fits.
_THINNING = 2**-0.5


@record
class Share:
    """The rows whose hash is below ``rate``. Parts are kept apart, so that merging copies none."""

    rate: float
    most: int
    seed: int
    parts: tuple[Block, ...] = ()
    n_seen: int = 0

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def below(self, rate: float) -> "Share":
        if rate >= self.rate:
            return self
        kept = (part[uniform_hash(part.position, self.seed) < rate] for part in self.parts)
        return Share(rate, self.most, self.seed, tuple(filter(len, kept)), self.n_seen)

    def __add__(self, other: "Share") -> "Share":
        rate = min(self.rate, other.rate)
        parts = self.below(rate).parts + other.below(rate).parts
        total = Share(rate, self.most, self.seed, parts, self.n_seen + other.n_seen)
        while len(total) > self.most:
            total = total.below(total.rate * _THINNING)
        return total


@dataclass(frozen=True)
class RowShare(Statistic[Share]):
    """A ``rate`` of the rows; less, if those would be more than ``most``."""

    rate: float
    most: int
    seed: int
    bytes: int  # that a value counts for in the plan

    def zero(self) -> Share:
        return Share(self.rate, self.most, self.seed)

    def update(self, value: Share, block: Block) -> Share:
        whole = Share(1.0, self.most, self.seed, (block,), len(block))
        return value + whole

    def footprint(self) -> Footprint:
        return Footprint(self.bytes, 0, 1e-8, scratch_per_row=40, batch_rows=65536)

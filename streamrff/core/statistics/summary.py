"""Statistics joined to share one pass over raw rows."""

from dataclasses import dataclass, replace
from typing import Any

from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding, Gaps
from streamrff.core.records import record
from streamrff.core.statistics.moments import ColumnMoments, Moments
from streamrff.core.statistics.statistic import Footprint, Statistic


@record("summary")
class Summary:
    """All that a model keeps of its rows. Its size does not depend on their number."""

    fingerprint: str  # of the encoding and the feature map
    moments: Moments
    gaps: Gaps
    values: dict[str, Any]

    def __add__(self, other: "Summary") -> "Summary":
        if self.fingerprint != other.fingerprint or self.values.keys() != other.values.keys():
            raise ValueError(
                "These were made with different frequencies or columns, so they cannot be added. "
                "Make the second with like= the first."
            )
        values = {name: value + other.values[name] for name, value in self.values.items()}
        return Summary(
            self.fingerprint, self.moments + other.moments, self.gaps + other.gaps, values
        )


@dataclass(frozen=True)
class Summarise(Statistic[Summary]):
    """Encode raw rows, then gather their exact moments and some named statistics."""

    encoding: Encoding
    missing: str
    statistics: dict[str, Statistic]
    fingerprint: str = ""

    @property
    def _moments(self) -> ColumnMoments:
        return ColumnMoments(self.encoding.n_columns)

    def zero(self) -> Summary:
        values = {name: statistic.zero() for name, statistic in self.statistics.items()}
        return Summary(self.fingerprint, self._moments.zero(), self.encoding.no_gaps(), values)

    def update(self, value: Summary, block: Block) -> Summary:
        block, gaps = self.encoding.encode(block, self.missing)
        moments, values = value.moments, value.values
        if len(block):
            moments = self._moments.update(moments, block)
            values = {name: s.update(values[name], block) for name, s in self.statistics.items()}
        return Summary(self.fingerprint, moments, value.gaps + gaps, values)

    def footprint(self) -> Footprint:
        inner = sum((s.footprint() for s in self.statistics.values()), self._moments.footprint())
        encoded = 17 * self.encoding.n_columns + 48  # two float64 copies and a mask of gaps
        return replace(inner, scratch_per_row=inner.scratch_per_row + encoded)


@record("several")
class Several:
    parts: tuple[Any, ...]

    def __add__(self, other: "Several") -> "Several":
        return Several(tuple(a + b for a, b in zip(self.parts, other.parts, strict=True)))


@dataclass(frozen=True)
class Joint(Statistic[Several]):
    statistics: tuple[Statistic, ...]

    def zero(self) -> Several:
        return Several(tuple(statistic.zero() for statistic in self.statistics))

    def update(self, value: Several, block: Block) -> Several:
        pairs = zip(self.statistics, value.parts, strict=True)
        return Several(tuple(statistic.update(part, block) for statistic, part in pairs))

    def footprint(self) -> Footprint:
        return sum((s.footprint() for s in self.statistics), Footprint(0, 0, 0.0))

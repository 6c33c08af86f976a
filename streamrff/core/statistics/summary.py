"""Statistics joined to share one pass over raw rows."""

from dataclasses import dataclass, replace
from typing import Any

from streamrff.core.audit import Audit, Auditor, Baseline
from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding, Gaps
from streamrff.core.records import record
from streamrff.core.statistics.moments import ColumnMoments, Moments
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.core.targets import weighed_rows


@record
class Summary:
    """All that a model keeps of its rows. Its size does not depend on their number."""

    moments: Moments
    gaps: Gaps
    values: dict[str, Any]
    audit: Audit | None = None  # until it has been reported

    def __add__(self, other: "Summary") -> "Summary":
        values = {name: value + other.values[name] for name, value in self.values.items()}
        audit = (
            self.audit + other.audit if self.audit and other.audit else self.audit or other.audit
        )
        return Summary(self.moments + other.moments, self.gaps + other.gaps, values, audit)


@dataclass(frozen=True)
class Summarise(Statistic[Summary]):
    """Encode raw rows, then gather their exact moments and some named statistics."""

    encoding: Encoding
    missing: str
    statistics: dict[str, Statistic]
    baseline: Baseline | None = None

    @property
    def _moments(self) -> ColumnMoments:
        return ColumnMoments(self.encoding.n_columns)

    def zero(self) -> Summary:
        values = {name: statistic.zero() for name, statistic in self.statistics.items()}
        return Summary(self._moments.zero(), self.encoding.no_gaps(), values)

    def update(self, value: Summary, block: Block) -> Summary:
        raw = self.encoding.cast(weighed_rows(block))
        block, gaps = self.encoding.encode(raw, self.missing)
        own, values = self._moments.zero(), dict(value.values)
        if len(block):
            own = self._moments.update(own, block)
        for name, statistic in self.statistics.items():
            if len(rows := raw if statistic.sees_raw_rows else block):
                values[name] = statistic.update(values[name], rows)
        any_gaps = bool(gaps.dropped or gaps.imputed.any())
        audit = Auditor(self.encoding, self.baseline).count(
            raw, block, (own.low, own.high), any_gaps=any_gaps
        )
        audit = value.audit + audit if value.audit else audit
        return Summary(value.moments + own, value.gaps + gaps, values, audit)

    def footprint(self) -> Footprint:
        inner = sum((s.footprint() for s in self.statistics.values()), self._moments.footprint())
        encoded = 17 * self.encoding.n_columns + 48  # two float64 copies and a mask of gaps
        return replace(inner, scratch_per_row=inner.scratch_per_row + encoded)


@record
class JointValue:
    parts: tuple[Any, ...]

    def __add__(self, other: "JointValue") -> "JointValue":
        return JointValue(tuple(a + b for a, b in zip(self.parts, other.parts, strict=True)))


@dataclass(frozen=True)
class Joint(Statistic[JointValue]):
    statistics: tuple[Statistic, ...]

    def zero(self) -> JointValue:
        return JointValue(tuple(statistic.zero() for statistic in self.statistics))

    def update(self, value: JointValue, block: Block) -> JointValue:
        pairs = zip(self.statistics, value.parts, strict=True)
        return JointValue(tuple(statistic.update(part, block) for statistic, part in pairs))

    def footprint(self) -> Footprint:
        return sum((s.footprint() for s in self.statistics), Footprint(0, 0, 0.0))

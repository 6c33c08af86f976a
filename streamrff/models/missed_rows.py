"""Where the pass finds that the pilot missed part of the data, the fit chooses again with it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.audit import Auditor, Key
from streamrff.core.audit_report import missed_by_pilot
from streamrff.core.blocks import Block, concatenate, uniform_hash
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.core.statistics.summary import Joint, Summary
from streamrff.core.targets import weighed_rows
from streamrff.engine.pilot import Drawn, pilot_size
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.methods.parts import Parts
from streamrff.models.settings import Settings
from streamrff.models.state import Setup

# However rare a kind of row is, about this many are drawn, to show its values and its range.
_FEWEST_DRAWN = 64


@dataclass(frozen=True)
class Missed:
    """Raw rows of the kinds that a pilot lacked."""

    block: Block
    inverse_chance: np.ndarray  # for each row, this many of the data's

    def added_to(self, drawn: Drawn) -> Drawn:
        """In the pilot, they are weighted to have the share that they have of the data."""
        new = ~np.isin(self.block.position, drawn.block.position)
        shares = self.inverse_chance[new] / max(drawn.n_rows, self.inverse_chance.sum() + 1)
        size, rest = len(drawn.block) + len(shares), (1 - shares.sum()) / len(drawn.block)
        old = replace(drawn.block, weight=drawn.block.weights * rest * size)
        more = replace(self.block[new], weight=self.block.weights[new] * shares * size)
        if (sample := drawn.sample) is not None:
            rows = sample.rows
            rows = rows.adding(self.block) if isinstance(rows, Parts) else _union(rows, self.block)
            sample = replace(sample, rows=rows)
        return replace(drawn, block=_union(old, more), sample=sample)


@dataclass(frozen=True)
class MissedRows(Statistic[tuple[tuple[Block, np.ndarray], ...]]):
    """Draws the rows that the audit counts under each key with that key's chance."""

    auditor: Auditor
    missing: str
    chances: dict[Key, float]
    seed: int
    size: int  # in bytes, of the rows that are expected

    def zero(self) -> tuple[tuple[Block, np.ndarray], ...]:
        return ()

    def update(
        self, value: tuple[tuple[Block, np.ndarray], ...], block: Block
    ) -> tuple[tuple[Block, np.ndarray], ...]:
        block, encoding = weighed_rows(block), self.auditor.encoding
        raw, chance = encoding.cast(block), np.zeros(len(block))
        for key, position, _ in self.auditor.anomalies(raw, encoding.encode(raw, self.missing)[0]):
            chance = np.maximum(
                chance, np.isin(block.position, position) * self.chances.get(key, 0)
            )
        kept = np.flatnonzero(uniform_hash(block.position, self.seed) < chance)
        return (*value, (block[kept], 1 / chance[kept])) if len(kept) else value

    def footprint(self) -> Footprint:
        width = self.auditor.encoding.n_columns
        return Footprint(self.size, 0, 2e-8 * width, scratch_per_row=34 * width + 64)


def draw_missed(
    rows: Rows, fits: Iterable[tuple[Settings, Setup, Summary, Setup | None]]
) -> Missed | None:
    """One more pass, if the audits find rows that the pilot should have had.

    Each fit comes with the setup that it borrowed, if it did, which must stay as it is.
    """
    statistics = []
    for model, setup, summary, like in fits:
        if like or summary.audit is None or setup.baseline is None or setup.baseline.is_redrawn:
            continue
        if counts := missed_by_pilot(summary.audit, setup.baseline):
            rate = pilot_size(rows) / summary.audit.n_rows
            chances = {key: min(1.0, max(rate, _FEWEST_DRAWN / n)) for key, n in counts.items()}
            size = (pilot_size(rows) + _FEWEST_DRAWN * len(counts)) * (rows.row_bytes + 16)
            auditor = Auditor(setup.encoding, setup.baseline)
            statistics.append(MissedRows(auditor, model.missing, chances, model.seed + 5, size))
    if not statistics:
        return None
    found = reduce_rows(rows, Joint(tuple(statistics)), name="pilot").parts
    if not (parts := [part for some in found for part in some]):
        return None
    block = concatenate([block for block, _ in parts])
    _, once = np.unique(block.position, return_index=True)
    return Missed(block[once], np.concatenate([counts for _, counts in parts])[once])


def _union(first: Block, second: Block) -> Block:
    """In the order of the data."""
    if not (new := ~np.isin(second.position, first.position)).any():
        return first
    both = concatenate([first, second[new]])
    return both[np.argsort(both.position)]

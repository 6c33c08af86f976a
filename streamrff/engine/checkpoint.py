"""Checkpoints: the choices made from the pilot, and how far each pass has come."""

import contextlib
import dataclasses
import time
from typing import Any, TypeVar

import numpy as np

from streamrff.core.notices import warn
from streamrff.core.records import fingerprint, record
from streamrff.core.statistics.raw import Checksum
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Joint, Several
from streamrff.engine import settings
from streamrff.engine.graphs import GraphSource
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.inputs.source import BlockBorderError
from streamrff.store import Path, Store, StoreError

V = TypeVar("V")


@record("pass-progress")
class PassProgress:
    layout: str
    blocks_done: int  # waves are merged in order, so these are the first blocks
    value: Any
    checksum: np.ndarray  # of those blocks


@record("checkpoint")
class Saved:
    settings: str
    identity: str | None  # of the input, from names, sizes and dates
    probe: np.ndarray | None  # checksum of the last block, for graphs whose name hides their files
    choices: Any
    passes: dict[str, PassProgress]  # by the fingerprint of the statistic


class Checkpoint:
    """Runs passes, saving their progress. A pass that it has seen before resumes."""

    def __init__(self, path: Path, rows: Rows, settings_fingerprint: str) -> None:
        self._store, self._identity = Store(path), rows.identity()
        self._failing = False
        probe = _probe(rows) if rows.from_graph else None
        self.saved = Saved(settings_fingerprint, self._identity, probe, None, {})
        if (kind := self._store.kind()) is None:
            return
        if kind != "checkpoint":
            raise StoreError(f"{path} holds a {kind}, not a checkpoint. Use another path.")
        found = self._store.read()[1]
        if found.settings != settings_fingerprint:
            raise self._refusal("other settings")
        other_end = _differ(probe, found.probe)
        if other_end or (rows.in_memory and found.identity != self._identity):  # a hash, there
            raise self._refusal("other data")
        self.saved = found

    def begin(self, rows: Rows, choices: Any) -> None:
        """Keep the choices. ``rows`` are as the passes will read them."""
        self.saved = dataclasses.replace(self.saved, choices=choices)
        if not self.saved.passes:
            return
        layout = fingerprint(rows.layout)
        done = [entry for entry in self.saved.passes.values() if entry.layout == layout]
        if self._identity is not None and self._identity == self.saved.identity:
            return
        # The input was copied or touched, or has no lasting name: let its contents decide.
        if not done:
            raise self._refusal("other data, or the same data in other chunks")
        furthest = max(done, key=lambda entry: entry.blocks_done)
        if _checksum(rows, range(furthest.blocks_done)) != furthest.checksum:
            raise self._refusal("other data")
        self.saved = dataclasses.replace(self.saved, identity=self._identity)

    def reduce(self, rows: Rows, statistic: Statistic[V], *, name: str) -> V:
        layout, n_blocks = fingerprint(rows.layout), rows.layout.n_blocks
        key, interval = fingerprint([layout, statistic]), settings.checkpoint_interval()
        earlier = self.saved.passes.get(key)
        first = earlier.blocks_done if earlier else 0
        last_save = last_wave = time.monotonic()

        def save(done: int, total: Several) -> None:
            nonlocal last_save, last_wave
            now = time.monotonic()
            # Save now if the next wave would come too late.
            if first + done == n_blocks or now - last_save + (now - last_wave) >= interval:
                entry = PassProgress(layout, first + done, *total.parts)
                self.saved = dataclasses.replace(
                    self.saved, passes=self.saved.passes | {key: entry}
                )
                self._write()
                last_save = now
            last_wave = now

        total = reduce_rows(
            rows,
            Joint((statistic, _checksum_of(rows))),
            name=name,
            blocks=range(first, n_blocks),
            start=Several((earlier.value, earlier.checksum)) if earlier else None,
            on_wave=save,
        )
        return total.parts[0]

    def _write(self) -> None:
        """A checkpoint is there to protect the fit, so its failure never ends one."""
        try:
            self._store.write("checkpoint", self.saved)
        except Exception as error:
            if not self._failing:
                warn(
                    f"The checkpoint {self._store.path} could not be saved "
                    f"({type(error).__name__}: {error}). The fit goes on and will try again; if it "
                    "stops, it resumes from the last checkpoint that was saved, if any. Free some "
                    "space there, or make the path writable.",
                )
            self._failing = True
        else:
            self._failing = False

    def _refusal(self, cause: str) -> StoreError:
        return StoreError(
            f"The checkpoint {self._store.path} was made with {cause}, and is left as it is. "
            "Repeat the original call to resume it, or give another path to start afresh."
        )


def _probe(rows: Rows) -> np.ndarray:
    """The checksum of the last block, or of each source's where they have yet to be aligned."""
    if rows.alignable:
        with contextlib.suppress(BlockBorderError):
            return _checksum(rows, range(rows.layout.n_blocks)[-1:])
    graphs = [Rows(source) for source in rows.sources if isinstance(source, GraphSource)]
    return np.stack([_checksum(one, range(one.layout.n_blocks)[-1:]) for one in graphs])


def _differ(probe: np.ndarray | None, saved: np.ndarray | None) -> bool:
    if probe is None or saved is None or probe.shape != saved.shape:
        return False
    return bool((probe != saved).any())


def _checksum_of(rows: Rows) -> Checksum:
    return Checksum(-(-rows.row_bytes // 4))


def _checksum(rows: Rows, blocks: range) -> np.ndarray:
    return reduce_rows(rows, _checksum_of(rows), name="verify", blocks=blocks)

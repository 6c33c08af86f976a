"""Checkpoints: how far training has come, the choices made, and how far each pass has come."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from streamrff.core.notices import warn
from streamrff.core.records import arrays_in, record
from streamrff.core.saved import fingerprint
from streamrff.core.statistics.raw import Checksum
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Joint, JointValue
from streamrff.engine import settings
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.inputs.source import BlockBorderError
from streamrff.storage.store import Store, StoreError

V = TypeVar("V")
# Processors round differently, so a pass is kept if what it started from agrees this closely.
_ROUNDING = 1e-7


@record
class PassProgress:
    layout: str
    blocks_done: int  # waves are merged in order, so these are the first blocks
    value: Any
    checksum: np.ndarray  # of those blocks
    inputs: (
        np.ndarray | None
    )  # the `_outline` of what the pass started from, unless it is the first


@record
class Saved:
    settings: str
    likes: list[str | None]  # the fingerprints of borrowed setups that went into it
    identity: str | None  # of the input, from names, sizes and dates
    probe: np.ndarray | None  # checksum of the last block, for graphs whose name hides their files
    choices: Any
    passes: list[PassProgress]  # in the order that they were run
    journal: dict[str, Any] = dataclasses.field(default_factory=dict)  # until there are choices
    # The defaults of the version that began it, where today's differ. Its mark leaves them out.
    defaults: dict[str, Any] = dataclasses.field(default_factory=dict)


class Checkpoint:
    """Runs passes, saving their progress. A pass that it has seen before resumes."""

    def __init__(
        self,
        store: Store,
        rows: Rows,
        mark: str,
        likes: list[Any],
        matches: Callable[[Saved], bool],
    ) -> None:
        """``mark`` is the fingerprint of the settings, and ``matches`` judges a saved one."""
        self._store = dataclasses.replace(store, private=True)  # it may hold rows
        self._identity, self._n_begun = rows.identity(), 0
        self._path, self._failing = store.path, False
        self._notes: dict[str, Callable[[], Any]] = {}  # since the last save
        self._written = self._noted = time.monotonic()
        probe = _probe(rows) if rows.from_graph else None
        self.saved = Saved(mark, likes, self._identity, probe, None, [])
        if (kind := self._store.kind()) is None:
            return
        if kind != "checkpoint":
            raise StoreError(f"{store.path} holds a {kind}, not a checkpoint. Use another path.")
        found = self._store.read()[1]
        if not matches(found):
            raise self._refusal("other settings")
        other_end = _differ(probe, found.probe)
        if other_end or (rows.in_memory and found.identity != self._identity):  # a hash, there
            raise self._refusal("other data")
        # With no pass to compare the contents by, the choices hold only for the very same input.
        if found.passes or found.identity == self._identity:
            self.saved = found

    def recall(self, key: str) -> Any:
        return self.saved.journal.get(key)

    def note(self, key: str, make: Callable[[], Any], *, now: bool = False) -> None:
        """As ``Journal.note``. It saves now if the next call would come too late."""
        self._notes[key] = make
        last, self._noted = self._noted, time.monotonic()
        if now or 2 * self._noted - last - self._written >= settings.checkpoint_interval():
            journal = self.saved.journal | {name: own() for name, own in self._notes.items()}
            self.saved, self._notes = dataclasses.replace(self.saved, journal=journal), {}
            self._write()
            self._written = time.monotonic()

    def begin(self, rows: Rows, choices: Any, *, costly: bool = False) -> None:
        """Keep the choices; save ``costly`` ones at once. ``rows`` are as the passes read them."""
        self.saved, self._n_begun = dataclasses.replace(self.saved, choices=choices, journal={}), 0
        self._notes = {}
        if not self.saved.passes:
            if costly:
                self._write()
            return
        layout = fingerprint(rows.layout)
        done = [entry for entry in self.saved.passes if entry.layout == layout]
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
        inputs = _outline(statistic) if self._n_begun else None
        # Progress in other chunks is kept: an input that must be counted first is tried both ways.
        others = [entry for entry in self.saved.passes if entry.layout != layout]
        own = [entry for entry in self.saved.passes if entry.layout == layout]
        before, later, interval = (
            own[: self._n_begun],
            own[self._n_begun :],
            settings.checkpoint_interval(),
        )
        self._n_begun += 1
        earlier = later[0] if later and _alike(later[0].inputs, inputs) else None
        if later and not earlier:
            warn(
                f"Pass {self._n_begun} in the checkpoint {self._path} began from other "
                "numbers than this machine or version computes, so the fit goes on from there."
            )
        first = earlier.blocks_done if earlier else 0
        last_save = last_wave = time.monotonic()

        def save(done: int, total: Callable[[], JointValue]) -> None:
            nonlocal last_save, last_wave
            now = time.monotonic()
            # Save now if the next wave would come too late.
            if first + done == n_blocks or now - last_save + (now - last_wave) >= interval:
                value, checksum = total().parts
                entry = PassProgress(layout, first + done, value, checksum, inputs)
                passes = [*others, *before, entry]
                self.saved = dataclasses.replace(self.saved, passes=passes)
                self._write()
                last_save = now
            last_wave = now

        total = reduce_rows(
            rows,
            Joint((statistic, _checksum_of(rows))),
            name=name,
            blocks=range(first, n_blocks),
            start=JointValue((earlier.value, earlier.checksum)) if earlier else None,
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
                    f"The checkpoint {self._path} could not be saved "
                    f"({type(error).__name__}: {error}). The fit goes on and will try again; if it "
                    "stops, it resumes from the last checkpoint that was saved, if any. Free some "
                    "space there, or make the path writable.",
                )
            self._failing = True
        else:
            self._failing = False

    def _refusal(self, cause: str) -> StoreError:
        return StoreError(
            f"The checkpoint {self._path} was made with {cause}, and is left as it is. "
            "Repeat the original call to resume it, or give another path to start afresh."
        )


def _outline(statistic: Statistic[Any]) -> np.ndarray:
    """For each array of numbers: its length as a vector, and two fixed projections of it."""
    parts = []
    for array in arrays_in(statistic):
        if array.dtype.kind in "biuf":
            values, places = np.nan_to_num(array.ravel().astype(np.float64)), np.arange(array.size)
            projections = (values @ np.sin(rate * places**2 + 1) for rate in (1.0, 2**0.5))
            parts.append([np.linalg.norm(values), *projections])
    return np.array(parts).reshape(-1, 3)


def _alike(saved: np.ndarray | None, now: np.ndarray | None) -> bool:
    if saved is None or now is None:
        return saved is None
    return saved.shape == now.shape and bool((np.abs(saved - now) <= _ROUNDING * now[:, :1]).all())


def _probe(rows: Rows) -> np.ndarray:
    """The checksum of the last block, or of each source's where they have yet to be aligned."""
    if rows.alignable:
        with contextlib.suppress(BlockBorderError):
            return _checksum(rows, range(rows.layout.n_blocks)[-1:])
    graphs = map(Rows, rows.graphs)
    return np.stack([_checksum(one, range(one.layout.n_blocks)[-1:]) for one in graphs])


def _differ(probe: np.ndarray | None, saved: np.ndarray | None) -> bool:
    if probe is None or saved is None or probe.shape != saved.shape:
        return False
    return bool((probe != saved).any())


def _checksum_of(rows: Rows) -> Checksum:
    return Checksum(-(-rows.row_bytes // 4))


def _checksum(rows: Rows, blocks: range) -> np.ndarray:
    return reduce_rows(rows, _checksum_of(rows), name="verify", blocks=blocks)

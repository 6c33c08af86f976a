"""A statistic whose arithmetic runs on a GPU."""

from dataclasses import dataclass, replace
from typing import TypeVar

from streamrff.backends.devices import using
from streamrff.backends.tiles import DEVICE_BATCH_ROWS, DEVICE_TILE_BYTES
from streamrff.core.blocks import Block
from streamrff.core.statistics.statistic import Footprint, Statistic

V = TypeVar("V")

# For sizing tasks only: a thread's share of a GPU, over a core; and the host's own part of a row.
_SPEED_UP, _HOST_SECONDS = 30.0, 5e-8


@dataclass(frozen=True)
class OnDevice(Statistic[V]):
    """Its values are NumPy's, and add to those of any other device."""

    statistic: Statistic[V]
    device: str

    def zero(self) -> V:
        return self.statistic.zero()

    def update(self, value: V, block: Block) -> V:
        with using(self.device):
            return self.statistic.update(value, block)

    def footprint(self) -> Footprint:
        return device_footprint(self.statistic.footprint(), self.device)


def on_device(statistic: Statistic[V], device: str) -> Statistic[V]:
    return statistic if device == "cpu" else OnDevice(statistic, device)


def device_footprint(host: Footprint, device: str) -> Footprint:
    """The host also holds the pinned copy of a batch, and a tile on its way to or from there."""
    if device == "cpu":
        return host
    return replace(
        host,
        scratch=host.scratch + 2 * DEVICE_TILE_BYTES,
        seconds_per_row=min(host.seconds_per_row, _HOST_SECONDS + host.seconds_per_row / _SPEED_UP),
        scratch_per_row=2 * host.scratch_per_row,
        batch_rows=DEVICE_BATCH_ROWS,
        device=device,
    )

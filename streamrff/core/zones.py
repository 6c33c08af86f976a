"""Time zones. Daily and weekly rhythms follow the local clock, so a model reads times on one."""

import datetime
import functools
import zoneinfo

import numpy as np

_DAY, _HOUR = 86_400, 3600
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# Seconds since 1970 between which Python can convert times.
_EARLIEST, _LATEST = -62_135_000_000, 253_402_000_000
# A zone is guessed from about this many times.
_TIMES_COMPARED = 200


def on_clock(
    times: np.ndarray, offsets: np.ndarray, zone: str, *, is_guessed: bool = False
) -> np.ndarray:
    """UTC times as the clocks of ``zone`` show them. Where ``offsets`` is NaN they already are so.

    A guessed zone may have another summer time than the true one, so it yields to a time's own
    offset where that is within an hour.
    """
    shifts = offsets_in(zone, times)
    if is_guessed:
        shifts = np.where((offsets != 0) & (np.abs(offsets - shifts) <= _HOUR), offsets, shifts)
    return times + np.where(np.isnan(offsets), 0, shifts).astype("timedelta64[s]")


def offsets_in(zone: str, times: np.ndarray) -> np.ndarray:
    """The seconds by which a zone is ahead of these UTC times."""
    seconds = times.astype("datetime64[s]").astype(np.int64).clip(_EARLIEST, _LATEST)
    days, inverse = np.unique(seconds // _DAY * _DAY, return_inverse=True)
    ends = [(_offset(zone, day), _offset(zone, day + _DAY)) for day in days.tolist()]
    start, end = np.array(ends, np.int64).reshape(-1, 2)[inverse].T
    for row in np.flatnonzero(start != end):  # the clocks change on that day
        start[row] = _offset(zone, int(seconds[row]))
    return start


def guess_zone(times: np.ndarray, offsets: np.ndarray) -> str | None:
    """A zone that has these offsets at these UTC times. None if there is none, or UTC does."""
    known = ~(np.isnan(offsets) | np.isnat(times))
    if not offsets[known].any():
        return None
    seconds = times[known].astype("datetime64[s]").astype(np.int64).clip(_EARLIEST, _LATEST)
    order, offsets = np.argsort(seconds), offsets[known]
    changes = np.flatnonzero(np.diff(offsets[order]))[:_TIMES_COMPARED]
    some = np.r_[order[changes], order[changes + 1], order[:: 1 + len(order) // _TIMES_COMPARED]]
    pairs = list(zip(seconds[some].tolist(), offsets[some].tolist(), strict=True))
    fits = (z for z in _zones() if all(_offset(z, time) == offset for time, offset in pairs))
    return next(fits, None)


def is_named(zone: str | None) -> bool:
    """Whether a zone is a place, with rules for summer time, and not a bare offset."""
    try:
        return bool(zone and zoneinfo.ZoneInfo(zone))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        return False


@functools.lru_cache(maxsize=2**15)
def _offset(zone: str, seconds: int) -> int:
    time = (_EPOCH + datetime.timedelta(seconds=seconds)).astimezone(zoneinfo.ZoneInfo(zone))
    return round((time.utcoffset() or datetime.timedelta()).total_seconds())


@functools.cache
def _zones() -> list[str]:
    """Those with summer time come first: a few months of data may not show it."""
    regions = ("Europe", "America", "Australia", "Asia", "Africa", "Pacific", "Atlantic", "Etc")
    names = [name for name in zoneinfo.available_timezones() if name.startswith(regions)]
    winter, summer = 1_704_067_200, 1_719_792_000  # January and July 2024

    def rank(name: str) -> tuple[bool, bool, str]:
        is_fixed = _offset(name, winter) == _offset(name, summer)
        return is_fixed, not name.startswith("Europe"), name

    return sorted(names, key=rank)

"""Keeping each row of X beside its own target and weight."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamrff.core.notices import warn
from streamrff.engine.backends import active_client
from streamrff.engine.graphs import GraphSource
from streamrff.engine.sharing import share_tasks
from streamrff.engine.shuffles import Shuffled, compute_once, shuffles_in
from streamrff.inputs.memory import MemorySource
from streamrff.inputs.source import Layout, Source


def compute_together(sources: Mapping[str, Source]) -> dict[str, Source]:
    """The same sources, by role, with the work that they or their blocks share done once."""
    graphs = {role: s for role, s in sources.items() if isinstance(s, GraphSource)}
    shuffles = {role: found for role, source in graphs.items() if (found := shuffles_in(source))}
    plain = {role: source for role, source in graphs.items() if role not in shuffles}
    ready = dict(sources)
    for role, source in zip(plain, share_tasks(list(plain.values())), strict=True):
        ready[role] = source.with_shared_work_done(active_client())
    if not shuffles:
        return ready
    done = dict(zip(shuffles, compute_once([graphs[role] for role in shuffles]), strict=True))
    alike = len(done) == len(sources) and len({tuple(one.lengths) for one in done.values()}) == 1
    for role, one in done.items():
        counted = dataclasses.replace(one.source, layout=Layout.of(one.lengths))
        ready[role] = one.source if alike else counted
    for role in list(sources)[1:]:
        if _shuffled_apart(role, sources, done, shuffles):
            warn(
                f"X and {role} do not come from one Dask shuffle, and the order of rows after a "
                "shuffle, a merge or a sort with ties differs from one computation to the next. "
                f"Rows are paired by position, so they may not have their own {role}. Keep {role} "
                "in the frame, and pass the frame and the name of that column."
            )
    return ready


def _shuffled_apart(
    role: str,
    sources: Mapping[str, Source],
    done: Mapping[str, Shuffled],
    shuffles: Mapping[str, Any],
) -> bool:
    X, other = done.get("X"), done.get(role)
    if X and other:  # sorted rows have one order, however they were split; hashed ones do not
        apart = not shuffles["X"] & shuffles[role] and X.lengths != other.lengths
        return apart and not (X.sorted and other.sorted)
    shuffled = X or other
    return shuffled is not None and shuffled.arbitrary and not _is_constant(sources[role])


def _is_constant(source: Source) -> bool:
    data = source.data if isinstance(source, MemorySource) else None
    return isinstance(data, np.ndarray) and bool((data == data[:1]).all())

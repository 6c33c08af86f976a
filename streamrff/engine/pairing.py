"""Keeping each row of X beside its own target and weight."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from streamrff.core.notices import warn
from streamrff.engine.backends import active_client
from streamrff.engine.graphs import GraphSource, is_dask_frame
from streamrff.engine.sharing import partitioned_apart, share_tasks
from streamrff.engine.shuffles import Shuffled, compute_once, shuffles_in
from streamrff.inputs.memory import MemorySource
from streamrff.inputs.source import Layout, Source


def compute_together(sources: Mapping[str, Source]) -> dict[str, Source]:
    """The same sources, by role, with the work that they or their blocks share done once."""
    graphs = {role: s for role, s in sources.items() if isinstance(s, GraphSource)}
    shuffles = [role for role, source in graphs.items() if shuffles_in(source)]
    plain = {role: source for role, source in graphs.items() if role not in shuffles}
    ready = dict(sources)
    for role, source in zip(plain, share_tasks(list(plain.values())), strict=True):
        ready[role] = source.with_shared_work_done(active_client())
    done = {}
    if shuffles:
        done = dict(zip(shuffles, compute_once([graphs[role] for role in shuffles]), strict=True))
    alike = len(done) == len(sources) and len({tuple(one.lengths) for one in done.values()}) == 1
    for role, one in done.items():
        counted = dataclasses.replace(one.source, layout=Layout.of(one.lengths))
        ready[role] = one.source if alike else counted
    for role in list(sources)[1:]:
        if _ordered_apart(sources["X"], sources[role], done.get("X"), done.get(role)):
            warn(
                f"Dask computes X and {role} apart, and the order of rows after a shuffle, merge, "
                "groupby, sample or sort with ties may differ between two computations. "
                f"Rows are paired by position, so they may not have their own {role}. Keep {role} "
                "in the frame, and pass the frame and the name of that column."
            )
    return ready


def _ordered_apart(
    X: Source, other: Source, ours: Shuffled | None, theirs: Shuffled | None
) -> bool:
    if ours and theirs:
        in_order = ours.sorted and theirs.sorted
        if in_order and not (ours.arbitrary or theirs.arbitrary):
            return False
        # Sorted rows have one order, however they were split. Hashed ones do not.
        if not (in_order or ours.names & theirs.names or ours.lengths == theirs.lengths):
            return True
    elif (shuffled := ours or theirs) and shuffled.arbitrary:
        return not _is_constant(other)
    if not (isinstance(X, GraphSource) and isinstance(other, GraphSource)):
        return False
    # Frames share such steps, and have an index to check.
    frames = is_dask_frame(X.collection) and is_dask_frame(other.collection)
    return not frames and partitioned_apart(X, other, shuffled=bool(ours and theirs))


def _is_constant(source: Source) -> bool:
    data = source.data if isinstance(source, MemorySource) else None
    return isinstance(data, np.ndarray) and bool((data == data[:1]).all())

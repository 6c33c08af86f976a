"""Updates that change the design as well as the sums, while their rows can still be read."""

from collections.abc import Sequence
from dataclasses import replace

from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Summary
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import Rows
from streamrff.methods.method import Extent
from streamrff.models import fitting
from streamrff.models.state import State


def checked(
    earlier: State, parts: Sequence[Rows], new: Summary | None, n_read: int
) -> State | None:
    """The solved state with the ``new`` sums of ``parts``, if the solve may need to read them."""
    method, before = earlier.settings.method, earlier.summary
    if new is None:
        return None
    before = before or fitting.summariser(earlier.settings, earlier.setup, Extent(False, 0)).zero()
    if not method.needs_check(earlier.design, before, new):
        return None
    if before.values["ridge"].sample.n_seen:
        before = fitting.solve(earlier).summary

    def reread(statistic: Statistic[Summary]) -> Summary:
        return sum((reduce_rows(part, statistic, name="refine") for part in parts), before)

    state = fitting.solve(replace(earlier, summary=before + new, n_read=n_read, n_passes=1), reread)
    setup = state.setup
    if state.n_passes > 1:
        setup = replace(setup, design=replace(setup.design, moved_at=earlier.n_read))
    return replace(state, setup=setup, n_passes=max(state.n_passes, earlier.n_passes))

"""A fit, step by step: the pilot, one pass for all the models, and their solves."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from streamrff.core.blas import OneBlasThread
from streamrff.core.columns import match_name
from streamrff.core.notices import NotConvergedWarning, deduplicating_sink, redirect_warnings, warn
from streamrff.core.saved import fingerprint
from streamrff.core.statistics.device import on_device
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Joint, Summarise, Summary
from streamrff.engine.checkpoint import Checkpoint
from streamrff.engine.graphs import is_dask_frame
from streamrff.engine.opening import is_stored, open_stored
from streamrff.engine.placement import place, spare_threads
from streamrff.engine.reduce import reduce_rows, with_aligned
from streamrff.engine.rows import Rows, as_rows
from streamrff.engine.tables import opened_table
from streamrff.engine.workers import DaskWorkers
from streamrff.inputs.fields.grid import Grid
from streamrff.inputs.memory import is_instance
from streamrff.methods.method import Extent, SolveContext, Statistics
from streamrff.models.audit import needed_columns, report, report_new_columns, require_suited
from streamrff.models.history import History, files_entry
from streamrff.models.missed_rows import Missed, draw_missed
from streamrff.models.saved import open_checkpoint
from streamrff.models.settings import Settings
from streamrff.models.setup import choose_setups, no_rows_error
from streamrff.models.state import Setup, State
from streamrff.storage.store import Path

# One more pass over a fit's rows.
Reread = Callable[[Statistic[Summary]], Summary]
Data = tuple[Any, Any, Any]  # X, y and sample_weight, as they were given


def rows_for(
    models: Sequence[Settings],
    X: Any,
    y: Any,
    sample_weight: Any,
    like: Setup | None,
    grid: Grid | None = None,
    *,
    planning: bool = False,
) -> Rows:
    """Read as the rows behind ``like`` were: on its grid, and with its options for a table."""
    supervised = [model for model in models if model.method.target is not None]
    if supervised and y is None and not planning:
        raise ValueError(
            f"{supervised[0].kind} requires y to be passed, but the target y is None. "
            "Give its values, or for a table the name of its column."
        )
    named = {fingerprint(m.sample_dims): m.sample_dims for m in models if m.sample_dims is not None}
    if len(named) > 1:
        raise ValueError(
            f"Models fitted together need one sample_dims, not {list(named.values())}."
        )
    y = y if supervised or isinstance(y, str) else None
    if like is not None:
        grid, reading = like.grid, like.encoding.reading() if like.encoding.options else None
        if reading and is_dask_frame(X) and (source := opened_table(X)) is not None:
            X = source.for_model(reading)
        X = open_stored(X, reading) if reading and is_stored(X) else X
        if grid is None and like.encoding.kinds:
            X = _in_order(open_stored(X) if is_stored(X) else X, like, y, sample_weight)
    return as_rows(X, y, sample_weight, sample_dims=next(iter(named.values()), None), grid=grid)


def _in_order(X: Any, like: Setup, *others: Any) -> Any:
    """A Dataset's variables become columns by position, so they must stand as the table's did."""
    if not is_instance(X, "xarray", "Dataset"):
        return X
    extra = [n for v in others for n in (v if isinstance(v, list) else [v]) if isinstance(n, str)]
    known = [str(name) for name in X.variables]
    return X[
        [match_name(name, known, "variable") for name in (*(like.encoding.kinds or ()), *extra)]
    ]


def gather_data(
    models: Sequence[Settings], data: Data, likes: Sequence[Setup | None], checkpoint: Path | None
) -> tuple[list[State], Reread]:
    """``gather``, with a record of what went in."""
    rows = rows_for(models, *data, next(filter(None, likes), None))
    for like in filter(None, likes):
        report_new_columns(rows, like)
    files = files_entry(data, rows)
    history = History.begun(files and replace(files, borrowed=all(likes)))
    saver = None if checkpoint is None else open_checkpoint(checkpoint, models, rows, likes)
    states, reread = gather(models, rows, likes, saver)
    return [replace(state, history=history) for state in states], reread


def gather(
    models: Sequence[Settings],
    rows: Rows,
    given: Sequence[Setup | None],
    saver: Checkpoint | None = None,
) -> tuple[list[State], Reread]:
    """The pilot and the pass. Gives each model's unsolved state, and the way to read again."""
    reduce = saver.reduce if saver else reduce_rows
    arrays = {role: values for model in models for role, values in model.use.arrays.items()}

    def attempt(
        whole: Rows, passes: int, missed: Missed | None = None
    ) -> tuple[list[State], Reread]:
        for role, values in arrays.items():
            if len(values) != whole.layout.n_rows:
                raise ValueError(
                    f"X has {whole.layout.n_rows} rows but {role} has {len(values)}: inconsistent "
                    "numbers of samples. Give one for each row."
                )
        chosen = (saver and saver.saved.choices) or given
        setups, drawn, kept = choose_setups(models, whole, chosen, missed, saver)
        pairs, extent = list(zip(models, setups, strict=True)), Extent(True, whole.layout.n_rows)
        joint = Joint(tuple(setup.statistic(model, extent) for model, setup in pairs))
        passes += drawn.passes if drawn else 0
        # A checkpoint's progress is of the input itself, which a resumed fit will have to read.
        rows, is_read = whole if saver else kept, saver is not None or kept is whole
        rows = replace(needed_columns(rows, setups), is_planned=bool(drawn) and len(models) == 1)
        if saver is not None:
            saver.begin(rows, setups, costly=bool(drawn and drawn.sample))
        if drawn and not any(model.method.passes(setup.design) for model, setup in pairs):
            alone = (Summarise(s.encoding, m.missing, {}, s.baseline) for m, s in pairs)
            summaries = [one.update(one.zero(), drawn.block) for one in alone]  # of the pilot
        else:
            del drawn, kept  # frees the pilot and the sample
            summaries, passes = list(reduce(rows, joint, name="fit").parts), passes + is_read
        if missed := draw_missed(whole, zip(models, setups, summaries, given, strict=True)):
            del summaries
            if saver is not None:
                saver.saved = replace(saver.saved, choices=None, passes=[])
            return attempt(whole, passes + 1, missed)
        states = []
        for (model, setup), summary, like in zip(pairs, summaries, given, strict=True):
            review(setup, summary)
            if like is not None:
                require_suited(model, setup, summary.audit, streamed=False, is_fit=True)
            report(summary.audit, setup.baseline)
            states.append(State.of(model, setup, summary, rows.n_positions, passes))
        return states, lambda statistic: reduce(rows, statistic, name="refine")

    with redirect_warnings(deduplicating_sink()):  # a second choice has the doubts of the first
        return with_aligned(rows, attempt, counted=bool(arrays))


def solve(state: State, reread: Reread | None = None) -> State:
    """``state`` has no held rows, and the result has no rows at all."""
    require_rows(state.summary)
    setup, device, places, passes = state.setup, state.settings.device, ["client"], []

    def placed(function: Callable[..., Any], *arguments: Any, memory: int) -> Any:
        result, places[0] = place(function, *arguments, memory=memory, device=device)
        return result

    def read(statistics: Statistics) -> dict[str, Any]:
        assert reread is not None
        passes.append(1)
        summarise = Summarise(setup.encoding, state.settings.missing, statistics)
        return reread(on_device(summarise, device)).values

    context = _context(state, placed)
    context.reread, context.workers = read if reread else None, DaskWorkers(device)
    with spare_threads():
        solution = state.settings.method.solve(context)
    for note in context.notes:
        warn(str(note), ConvergenceWarning if isinstance(note, NotConvergedWarning) else type(note))
    solved = replace(
        state,
        setup=setup.with_design(context.design),
        summary=context.summary,
        n_passes=state.n_passes + len(passes),
        solution=solution,
        solved_on=places[0],
    )
    return redact(solved)


def redact(state: State) -> State:
    """A solved state without its rows. It still merges with the models that it did."""
    context = _context(state, place)
    with OneBlasThread():
        solution = state.settings.method.redact(context, state.solution)
    setup = replace(state.setup, design=context.design)
    return replace(state, setup=setup, summary=context.summary, solution=solution, has_rows=False)


def _context(state: State, place: Callable[..., Any]) -> SolveContext:
    setup = state.setup
    return SolveContext(
        setup.encoding, state.design, state.summary, setup.seed, setup.shared, place
    )


def require_rows(summary: Summary) -> None:
    if not summary.moments.n_samples:
        if summary.gaps.dropped or summary.gaps.no_target:
            raise ValueError("Every row has a gap, so none is left. Pass missing='impute'.")
        raise no_rows_error(weighted=False)


def review(setup: Setup, summary: Summary) -> None:
    """Refuse a pass that found no rows, and warn if it kept few."""
    require_rows(summary)
    dropped, kept = summary.gaps.dropped, summary.moments.n_samples
    if dropped > kept and setup.encoding.cells is None:
        warn(
            f"missing='drop' left out {dropped:,} of {dropped + kept:,} rows. Leave out the "
            "columns with many gaps, or pass missing='impute'."
        )

"""A fit, step by step: the pilot, one pass for all the models, and their solves."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streamrff.core.notices import warn
from streamrff.core.records import fingerprint, without_defaults
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Joint, Summarise, Summary
from streamrff.engine import settings
from streamrff.engine.checkpoint import Checkpoint
from streamrff.engine.graphs import is_dask_frame, opened_table
from streamrff.engine.opening import is_stored, open_stored
from streamrff.engine.pilot import Drawn, draw_pilot
from streamrff.engine.reduce import reduce_rows, with_aligned
from streamrff.engine.rows import Rows, as_rows, is_stream
from streamrff.inputs.grid import Grid
from streamrff.models.auditing import needed_columns, report, report_new_columns
from streamrff.models.choosing import (
    borrowed_setup,
    cell_gaps,
    choose_setup,
    no_rows_error,
)
from streamrff.models.state import Setup, Solving
from streamrff.store import Path

if TYPE_CHECKING:
    from streamrff.models.base import Model

Models = Sequence["Model"]


def fit(
    models: Models,
    X: Any,
    y: Any,
    sample_weight: Any,
    *,
    likes: Sequence[Any],
    checkpoint: Path | None = None,
) -> None:
    for model in models:
        model._validate()
    settings.solve_on()  # a bad value is refused now, not after the pass
    if is_stream(X):
        from streamrff.models.streaming import fit_stream

        if checkpoint is not None:
            raise ValueError("An iterator cannot be resumed. Use partial_fit, and save as you go.")
        fit_stream(models, X, y, sample_weight, likes)
        return
    pairs = zip(models, likes, strict=True)
    given = [None if like is None else borrowed_setup(model, like) for model, like in pairs]
    first = next(filter(None, given), None)
    rows = rows_for(models, opened_like(X, first), y, sample_weight, first.grid if first else None)
    for setup in filter(None, given):
        report_new_columns(rows, setup)
    fit_rows(models, rows, given, checkpoint)


def fit_rows(
    models: Models, rows: Rows, given: Sequence[Setup | None], checkpoint: Path | None = None
) -> None:
    saver = None
    if checkpoint is not None:
        saver = Checkpoint(checkpoint, rows, _settings_of(models, rows, given))
    with_aligned(rows, lambda rows, passes: _fit_aligned(models, rows, given, saver, passes))


def opened_like(X: Any, setup: Setup | None) -> Any:
    """A path is read with the options that the setup's own table was opened with."""
    if setup is None or not setup.encoding.options:
        return X
    if is_dask_frame(X) and (source := opened_table(X.expr)) is not None:
        source.compare_options(setup.encoding.reading())
    return open_stored(X, setup.encoding.reading()) if is_stored(X) else X


def rows_for(
    models: Models, X: Any, y: Any, sample_weight: Any, grid: Grid | None, *, planning: bool = False
) -> Rows:
    supervised = [model for model in models if model._target is not None]
    if supervised and y is None and not planning:
        raise ValueError(
            f"{type(supervised[0]).__name__} requires y to be passed, but the target y is None. "
            "Give its values, or for a table the name of its column."
        )
    named = {fingerprint(m.sample_dims): m.sample_dims for m in models if m.sample_dims is not None}
    if len(named) > 1:
        raise ValueError(
            f"Models fitted together need one sample_dims, not {list(named.values())}."
        )
    y = y if supervised or isinstance(y, str) else None
    return as_rows(X, y, sample_weight, sample_dims=next(iter(named.values()), None), grid=grid)


def choose_setups(
    models: Models, rows: Rows, given: Sequence[Setup | None]
) -> tuple[tuple[Setup, ...], Drawn | None]:
    """One pilot serves all the models. None is drawn if each already has its setup."""
    if all(given):
        return tuple(filter(None, given)), None
    seeds = [model._draw_seed() for model in models]
    drawn = draw_pilot(rows, seeds[0])
    if not rows.has_target and any(model._target for model in models):  # a plan with no y
        stand_in = dataclasses.replace(drawn.block, y=np.arange(len(drawn.block)) % 2)
        drawn = dataclasses.replace(drawn, block=stand_in)
    gaps, passes = cell_gaps(rows, drawn)
    setups = tuple(
        setup or choose_setup(model, rows, drawn, gaps, seed, repeatable=True)
        for model, setup, seed in zip(models, given, seeds, strict=True)
    )
    return setups, dataclasses.replace(drawn, passes=drawn.passes + passes)


def summariser(model: "Model", setup: Setup, *, repeatable: bool) -> Summarise:
    statistics = model._statistics(setup.design, repeatable=repeatable)
    return Summarise(setup.encoding, model.missing, statistics, setup.fingerprint, setup.baseline)


def require_rows(summary: Summary) -> None:
    if not summary.moments.n_samples:
        if summary.gaps.dropped or summary.gaps.no_target:
            raise ValueError("Every row has a gap, so none is left. Pass missing='impute'.")
        raise no_rows_error(weighted=False)


def review(setup: Setup, summary: Summary) -> None:
    """Refuse a pass that found no rows, and warn of what else it found."""
    require_rows(summary)
    dropped, kept = summary.gaps.dropped, summary.moments.n_samples
    if dropped > kept and setup.encoding.cells is None:
        warn(
            f"missing='drop' left out {dropped:,} of {dropped + kept:,} rows. Leave out the "
            "columns with many gaps, or pass missing='impute'.",
        )


def _fit_aligned(
    models: Models, rows: Rows, given: Sequence[Setup | None], saver: Checkpoint | None, passes: int
) -> None:
    setups, drawn = choose_setups(models, rows, (saver and saver.saved.choices) or given)
    joint = Joint(
        tuple(summariser(m, s, repeatable=True) for m, s in zip(models, setups, strict=True))
    )
    passes += drawn.passes if drawn else 0
    rows, reduce = needed_columns(rows, setups), saver.reduce if saver else reduce_rows
    if saver is not None:
        saver.begin(rows, setups)
    if drawn is not None and not any(part.statistics for part in joint.statistics):  # type: ignore[attr-defined]
        summaries = joint.update(joint.zero(), drawn.block).parts  # the pilot is all they need
    else:
        drawn = None  # frees the pilot
        summaries, passes = reduce(rows, joint, name="fit").parts, passes + 1

    # Every model keeps its summary first, so a solve that fails loses none of the pass.
    for setup, summary in zip(setups, summaries, strict=True):
        review(setup, summary)
        report(summary.audit, setup.baseline)
    for model, setup, summary in zip(models, setups, summaries, strict=True):
        n_read = rows.layout.start(rows.layout.n_blocks)
        model._absorb(setup, summary, n_read=n_read, passes=passes)
    for model in models:
        model._solve_now(_solving(model, rows, reduce))


def _solving(model: "Model", rows: Rows, reduce: Callable[..., Any]) -> Solving:
    setup = model._setup

    def reread(statistic: Statistic) -> Any:
        summarise = Summarise(setup.encoding, model.missing, {"value": statistic})
        return reduce(rows, summarise, name="refine").values["value"]

    def redo(design: Any) -> tuple[Setup, Summary]:
        changed = dataclasses.replace(setup, design=design)
        return changed, reduce(rows, summariser(model, changed, repeatable=True), name="fit")

    return Solving(setup, model._summary, reread, redo)


def _settings_of(models: Models, rows: Rows, given: Sequence[Setup | None]) -> str:
    """What a checkpoint must share with the call that resumes it, beside the data."""

    def plain(value: Any) -> Any:
        if type(value).__module__.startswith("numpy.random"):
            return None  # its seed is in the checkpoint
        return value.values if hasattr(value, "dims") and hasattr(value, "data") else value

    def changed(model: "Model") -> dict[str, Any]:
        """A later version may have more settings, and must still resume."""
        defaults = {k: p.default for k, p in inspect.signature(type(model)).parameters.items()}
        values = {k: plain(v) for k, v in model.get_params(deep=False).items()}
        return without_defaults(values, defaults)

    parameters = [changed(model) for model in models]
    kinds = [type(model).__name__ for model in models]
    roles = [rows.target, rows.weight_column, rows.has_target, rows.has_weights]
    return fingerprint([kinds, parameters, roles, [setup and setup.fingerprint for setup in given]])

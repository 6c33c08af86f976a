"""How a ridge model's prediction moves with one column, or with two."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.columns import match_name
from streamrff.engine.pilot import draw_pilot
from streamrff.engine.reduce import with_aligned
from streamrff.engine.rows import as_rows
from streamrff.methods.ridge.outputs import Probabilities
from streamrff.models.names import as_dates, input_names, is_date, target_names
from streamrff.models.prediction import named_errors
from streamrff.models.ridge_base import RidgeModel
from streamrff.models.setup import no_rows_error
from streamrff.models.state import State
from streamrff.plots.canvas import axes, literal

# For one column, and for two: the rows averaged over, and the values of a column that are tried.
_ROWS, _VALUES, _CATEGORIES = (1000, 200), (50, 20), (20, 12)
_MOST_LINES = 8
_TAILS = 0.005  # of the rows, left off each end of an axis


@dataclass(frozen=True)
class _Axis:
    name: str
    columns: list[int]  # the encoded ones that it sets
    settings: np.ndarray  # (values, columns)
    values: Any  # to draw: numbers, dates, or for categories their labels
    deciles: Any = None  # None for categories


def effect(
    model: Any,
    columns: str | int | Sequence[str | int],
    X: Any = None,
    *,
    target: Any = None,
    ax: Any = None,
) -> Any:
    """The mean prediction as one column, or two, are set to each of their values.

    This is partial dependence. For one column, a band holds 80% of the single rows' curves, each
    moved to the same mean: a wide one shows that the effect depends on other columns.

    Parameters
    ----------
    model : fitted KernelRidge or KernelRidgeClassifier
    columns : a name, or two
        Positions, for a model of an array.
    X : anything that ``predict`` takes, or None
        The rows to average over. By default, made-up ones like those that were fitted.
    target : a class, a target's name or position, or None
        Whose probability or prediction to draw. By default the second of two classes, or else all.
    ax : matplotlib axes or None

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> sr.plots.effect(sr.KernelRidge(n_features=32).fit(X, X[:, 0] ** 2), 0).get_xlabel()
    'column 0'

    References
    ----------
    Friedman (2001), Greedy function approximation: a gradient boosting machine.
    """
    if not isinstance(model, RidgeModel):
        raise TypeError(
            f"Expected a KernelRidge or KernelRidgeClassifier; got {type(model).__name__}."
        )
    wanted = [columns] if isinstance(columns, str | int | np.integer) else list(columns)
    if len(wanted) not in (1, 2):
        raise ValueError(f"columns must be one column or two; got {columns!r}.")
    state, size = model._solved(), len(wanted) - 1
    rows = _background(state, X)
    varied = [_axis(state, rows, column, size) for column in wanted]
    if size and varied[0].columns == varied[1].columns:
        raise ValueError(f"columns must differ; got {columns!r}.")
    function, labels, what = _outputs(state, target)
    if size and len(labels) > 1:
        raise ValueError(f"Two columns show one output. Choose among {labels} with target=.")
    rows = _fewer(rows, _ROWS[size])

    def at(*settings: np.ndarray) -> np.ndarray:
        moved = rows.X.astype(np.float64)
        for axis, setting in zip(varied, settings, strict=True):
            moved[:, axis.columns] = setting
        return function(moved)

    curves = np.array(
        [at(*pair) for pair in itertools.product(*(axis.settings for axis in varied))]
    )
    means, ax = np.average(curves, axis=1, weights=rows.weights), axes(ax)
    if size:
        _draw_two(ax, varied[0], varied[1], means.reshape(len(varied[0].values), -1), what)
    else:
        _draw_one(ax, varied[0], curves, means, labels, what)
    return ax


def _background(state: State, X: Any) -> Block:
    setup = state.setup
    if X is None:
        if (rows := state.settings.method.pseudo_samples(state.summary)) is None:
            raise ValueError("This model has no pseudo-samples for its rows. Pass some rows as X.")
        return rows
    given = as_rows(X, grid=setup.grid).select(setup.encoding.kinds)
    with named_errors(state):
        raw = with_aligned(given, lambda aligned, _: draw_pilot(aligned, 0)).block
        encoded = setup.encoding.encode(raw, state.settings.missing)[0] if len(raw) else raw
    if not len(encoded):
        raise no_rows_error(weighted=False)
    return encoded


def _fewer(rows: Block, count: int) -> Block:
    return rows[np.random.default_rng(0).permutation(len(rows))[:count]]


def _axis(state: State, rows: Block, column: Any, size: int) -> _Axis:
    encoding = state.setup.encoding
    names = input_names(encoding, state.setup.grid, range(encoding.n_inputs))
    if not isinstance(column, str) and column not in range(len(names)):
        raise ValueError(f"The columns' positions are 0 to {len(names) - 1}; got {column!r}.")
    if (
        isinstance(column, str)
        and column in (encoding.names or ())
        and "[" in column
        and column not in names
    ):
        name, own = column, [encoding.names.index(column)]  # one place of a list
    else:
        known = [str(name) for name in names]
        place = known.index(match_name(column, known)) if isinstance(column, str) else column
        name = names[place] if isinstance(names[place], str) else f"column {place}"
        own = np.flatnonzero(encoding.sources[: encoding.n_unflagged] == place).tolist()
    if not own:
        raise ValueError(f"The model does not use {name!r}, so it has no effect.")
    rule = encoding.rule_of(own[0])
    if rule is not None and rule.kind == "text":
        codes, count = rows.X[:, own], len(rule.categories)
        shares = rows.weights @ codes
        if rule.is_coded:
            shares = np.bincount(codes[:, 0].astype(np.intp), rows.weights, count + 1)[:count]
        common = np.argsort(-shares, kind="stable")[: _CATEGORIES[size]]
        labels = [
            "(missing)" if rule.categories[i] is None else literal(rule.categories[i])
            for i in common
        ]
        return _Axis(name, own, common[:, None] if rule.is_coded else np.eye(count)[common], labels)
    if len(own) > 1:
        raise ValueError(f"{name!r} holds lists. Name one of its places, such as '{name}[0]'.")

    flag, seen = encoding.flag_of(own[0]), rows.X[:, own[0]].astype(np.float64)
    seen = seen if flag < 0 or rows.X[:, flag].all() else seen[rows.X[:, flag] == 0]
    values = np.unique(seen)
    if len(values) > _VALUES[size]:
        low, high = np.quantile(seen, [_TAILS, 1 - _TAILS])
        values = np.linspace(low, high, _VALUES[size])
    shown = as_dates if is_date(encoding)[own[0]] else np.asarray
    settings = values[:, None] if flag < 0 else np.c_[values, 0 * values]
    deciles = shown(np.quantile(seen, np.arange(1, 10) / 10))
    return _Axis(name, own + [flag] * (flag >= 0), settings, shown(values), deciles)


def _outputs(
    state: State, target: Any
) -> tuple[Callable[[np.ndarray], np.ndarray], list[Any], str]:
    """A function of rows with a column for each line; their labels; and what they measure."""
    fit, classes, encoding = (
        state.solution,
        state.summary.values["ridge"].classes,
        state.setup.encoding,
    )
    function: Any = fit.predictor
    if classes is None:
        count = encoding.target.count
        labels = list(
            encoding.target.repeats
            or encoding.target.names
            or target_names(encoding, state.setup.grid, range(count))
        )
    else:
        function, labels = Probabilities(function, fit.solution.calibration), classes.tolist()
    chosen = [1] if classes is not None and len(classes) == 2 else list(range(len(labels)))
    if target is not None:
        if target not in labels and (classes is not None or target not in range(len(labels))):
            raise ValueError(f"target must be one of {labels[:20]}; got {target!r}.")
        chosen = [labels.index(target) if target in labels else target]
    elif len(chosen) > _MOST_LINES:
        raise ValueError(f"The model has {len(chosen):,} outputs. Choose one with target=.")
    name = "" if len(chosen) > 1 else f" of {literal(labels[chosen[0]])}"
    what = f"mean {'prediction' if classes is None else 'probability'}{name}"
    return lambda X: function(X).reshape(len(X), -1)[:, chosen], [labels[i] for i in chosen], what


def _draw_one(
    ax: Any, axis: _Axis, curves: np.ndarray, means: np.ndarray, labels: list[Any], what: str
) -> None:
    bands = np.quantile(curves - curves.mean(axis=0) + means.mean(axis=0), [0.1, 0.9], axis=1)
    if axis.deciles is None:
        places, lines = np.argsort(np.argsort(means[:, 0], kind="stable")), []
        for i, shift in enumerate(
            (np.arange(len(labels)) - (len(labels) - 1) / 2) * 0.6 / len(labels)
        ):
            ax.hlines(places + shift, *bands[:, :, i], color=f"C{i}", alpha=0.25, linewidth=4)
            lines += ax.plot(means[:, i], places + shift, "o", color=f"C{i}")
        ax.set_yticks(places, axis.values)
        ax.set(xlabel=what, ylabel=literal(axis.name))
    else:
        lines = ax.plot(axis.values, means, marker="o" if len(means) < 13 else None)
        for i, line in enumerate(lines):
            ax.fill_between(
                axis.values, *bands[:, :, i], color=line.get_color(), alpha=0.15, linewidth=0
            )
        _label(ax, axis, what)
    if len(labels) > 1:
        ax.legend(lines, [*map(literal, labels)], loc="center left", bbox_to_anchor=(1, 0.5))


def _draw_two(ax: Any, first: _Axis, second: _Axis, means: np.ndarray, what: str) -> None:
    if first.deciles is None and second.deciles is not None:
        first, second, means = second, first, means.T
    if first.deciles is not None and second.deciles is None:
        lines = ax.plot(first.values, means[:, :_MOST_LINES])
        ax.legend(lines, second.values[:_MOST_LINES], title=literal(second.name))
        _label(ax, first, what)
        return
    places = [np.arange(len(a.values)) if a.deciles is None else a.values for a in (first, second)]
    ax.figure.colorbar(ax.pcolormesh(*places, means.T, shading="nearest"), ax=ax, label=what)
    if first.deciles is None:
        ax.set_xticks(places[0], first.values, rotation=45, horizontalalignment="right")
        ax.set_yticks(places[1], second.values)
    ax.set(xlabel=literal(first.name), ylabel=literal(second.name))


def _label(ax: Any, axis: _Axis, what: str) -> None:
    """With ticks at the column's deciles, which show where the rows are."""
    ax.vlines(axis.deciles, 0, 0.03, transform=ax.get_xaxis_transform(), color="black", linewidth=1)
    ax.set(xlabel=literal(axis.name), ylabel=what)
    if axis.values.dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=30)

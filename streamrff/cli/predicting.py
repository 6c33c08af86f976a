"""The predict command."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import streamrff
from streamrff.cli.drawing import draw, guard_plot
from streamrff.cli.keeping import kept_columns
from streamrff.cli.messages import report
from streamrff.cli.options import Shared
from streamrff.cli.publishing import clear_dead_drafts
from streamrff.cli.running import guard_output, load, open_data, session, storage
from streamrff.cli.writing import Columns, check_replaceable, write_columns
from streamrff.engine.apply import Streamed
from streamrff.engine.reduce import with_aligned
from streamrff.engine.rows import Rows, as_rows
from streamrff.inputs.files import File

_ROWS_PLOTTED = 100_000


@dataclass(frozen=True)
class Extras:
    """The columns to write beside the model's usual ones."""

    std: bool
    interval: float | None
    proba: bool
    distance: bool
    keep: list[str]


def run_predict(options: Shared, path: str, paths: list[str], out: str, extras: Extras) -> None:
    clear_dead_drafts(File.at(out, storage(options, out)))
    target = guard_output(options, out, [path, *paths])
    check_replaceable(target)
    guard_plot(options, [path, *paths, out])
    model = load(options, path)
    if isinstance(model, streamrff.Sketch):
        raise ValueError(f"{path} is a sketch. Make a model of it first, with streamrff cluster.")
    if (extras.std or extras.interval is not None) and not isinstance(model, streamrff.KernelRidge):
        flag = "--std" if extras.std else "--interval"
        raise ValueError(f"{flag} needs a regression, and {path} is a {type(model).__name__}.")
    if extras.proba and not hasattr(model, "predict_proba"):
        raise ValueError(f"--proba needs a classifier, and {path} is a {type(model).__name__}.")
    if extras.distance and not isinstance(model, streamrff.CompressiveKMeans):
        raise ValueError(f"--distance needs k-means, and {path} is a {type(model).__name__}.")
    model.missing = options.missing or model.missing
    model._state = model._state.reading_gaps(model.missing)
    data = open_data(options, paths, fitted=model._setup.encoding.reading(model.missing))
    sample: list[np.ndarray] = []
    kept = kept_columns(options, paths, extras.keep, model, target) if extras.keep else None

    def write(rows: Rows, _: int) -> int:
        sample.clear()
        first, *others = _outputs(model, rows, extras)
        outputs = [*([kept(rows)] if kept else []), _sampling(first, sample), *others]
        return write_columns(target, _side_by_side(outputs))

    with session(options, data) as running:
        n_rows = with_aligned(as_rows(data, grid=model._setup.grid), write)
        facts = {"rows": n_rows, **running.facts(n_rows), "saved": out}
    report(facts, as_json=options.json)
    draw(options, [lambda ax: _histogram(ax, np.concatenate(sample))])


def _outputs(model: Any, rows: Rows, extras: Extras) -> list[Iterator[Columns]]:
    if not hasattr(model, "predict"):
        stream = model.transform(rows)
        return [_named(stream, "component" if stream.output.dim == "component" else "feature")]
    if extras.distance:
        return [map(_with_distance, _named(model._assignments(rows), "assignment"))]
    if extras.std:
        outputs = list(map(_named, model.predict(rows, return_std=True), ("prediction", "std")))
    else:
        outputs = [_named(model.predict(rows), "prediction")]
    if extras.interval is not None:
        outputs += map(_named, model.predict_interval(rows, extras.interval), ("low", "high"))
    if extras.proba:
        outputs.append(_named(model.predict_proba(rows), "probability"))
    return outputs


def _with_distance(part: Columns) -> Columns:
    labels, distances = part.values()
    return {"prediction": np.nan_to_num(labels, nan=-1).astype(np.int64), "distance": distances}


def _named(stream: Streamed, name: str) -> Iterator[Columns]:
    """Starts with an empty part, so that even no rows have their columns."""
    names = [name]
    if stream.row_shape and stream.row_shape != (1,):
        labels = stream.output.columns
        names = [
            f"{name}_{label}"
            for label in (range(stream.row_shape[0]) if labels is None else labels)
        ]
    yield {label: np.empty(0, stream.dtype) for label in names}
    for part in stream.parts:
        values = part.astype(stream.dtype, copy=False).reshape(len(part), len(names))
        yield dict(zip(names, values.T, strict=True))


def _side_by_side(outputs: list[Iterator[Columns]]) -> Iterator[Columns]:
    """Several streams of the same rows, in parts of different lengths, as one."""
    held: list[Any] = [next(output) for output in outputs]
    for name, count in Counter(name for part in held for name in part).most_common(1):
        if count > 1:
            raise ValueError(
                f"The output has a column {name!r} of its own, so --keep cannot add one."
            )
    while all(part is not None for part in held):
        count = min(map(_length, held))
        yield {name: values[:count] for part in held for name, values in part.items()}
        rests = ({name: values[count:] for name, values in part.items()} for part in held)
        held = [
            rest if _length(rest) else next(filter(_length, output), None)
            for rest, output in zip(rests, outputs, strict=True)
        ]
    if any(part is not None for part in held):
        raise ValueError("The input changed while it was being read. Run the command again.")


def _length(part: Columns) -> int:
    return len(next(iter(part.values())))


def _sampling(parts: Iterator[Columns], sample: list[np.ndarray]) -> Iterator[Columns]:
    room = _ROWS_PLOTTED
    for part in parts:
        if room > 0:
            sample.append(next(iter(part.values()))[:room].copy())
            room -= len(sample[-1])
        yield part


def _histogram(ax: Any, values: np.ndarray) -> None:
    from streamrff.plots.canvas import literal

    if values.dtype.kind == "f":
        ax.hist(values[np.isfinite(values)], bins=50)
    else:
        labels, counts = np.unique(values.astype(str), return_counts=True)
        ax.bar([literal(label) for label in labels], counts)
    ax.set(xlabel="output", ylabel=f"rows, of the first {len(values):,}")

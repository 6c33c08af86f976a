"""The predict command."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

import streamrff
from streamrff.cli.drawing import draw, guard_plot, output_maps
from streamrff.cli.keeping import kept_columns
from streamrff.cli.messages import report
from streamrff.cli.options import Shared
from streamrff.cli.publishing import clear_dead_drafts
from streamrff.cli.running import guard_output, load, open_data, session, storage
from streamrff.cli.writing import Columns, check_replaceable, ending, write_columns
from streamrff.engine.apply import Streamed
from streamrff.engine.reduce import with_aligned
from streamrff.engine.rows import Rows, as_rows, is_labelled
from streamrff.inputs.files import File
from streamrff.models.audit import counting_gaps
from streamrff.models.reports import gap_facts

_ROWS_PLOTTED = 100_000


@dataclass(frozen=True)
class Extras:
    """The columns to write beside the model's usual ones."""

    std: bool
    interval: float | None
    proba: bool
    distance: bool
    keep: list[str]
    coords: bool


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
    encoding = model._setup.encoding
    data = open_data(options, paths, fitted=encoding.reading(model.missing))
    sample: list[np.ndarray] = []
    labelled = extras.coords or ending(target) == "nc"
    samples = _sample_labels(data, model._setup.grid) if labelled and is_labelled(data) else None
    keep = extras.keep
    if labelled and samples is not None:  # these are written in any case
        keep = [name for name in keep if name not in samples.coords]
    elif labelled and ending(target) not in ("nc", "zarr"):
        raise ValueError("Only NetCDF and Zarr inputs have coordinates. Name columns in --keep.")
    if labelled and ending(target) not in ("nc", "zarr") and samples is not None:
        keep, labelled = [*(str(n) for n, c in samples.coords.items() if c.ndim), *keep], False
    kept = kept_columns(options, paths, keep, model, target, labelled=labelled) if keep else None

    def write(rows: Rows, _: int) -> int:
        sample.clear()
        streams = _streams(model, rows, extras)
        first, *others = (_columns(*pair, whole=labelled) for pair in streams.items())
        if extras.distance:
            first = (_with_distance(part, land=labelled and samples is not None) for part in first)
        parts = _side_by_side([*([kept(rows)] if kept else []), _sampling(first, sample), *others])
        if not labelled:
            return write_columns(target, parts)
        from streamrff.cli.fields import Variable, write_fields

        variables = {n: Variable.of(s) for n, s in streams.items() if not extras.distance}
        return write_fields(target, parts, samples, variables)

    with session(options, data) as running, counting_gaps() as gaps:
        n_rows = with_aligned(as_rows(data, grid=model._setup.grid), write)
        facts = {"rows": n_rows, **gap_facts(encoding, (gaps or [encoding.no_gaps()])[-1])}
        report({**facts, **running.facts(n_rows), "saved": out}, as_json=options.json)
        if options.plot is not None:
            maps = output_maps(model, data)
            draw(
                options,
                maps or [lambda ax: _histogram(ax, np.concatenate(sample))],
                wide=bool(maps),
            )


def _sample_labels(data: Any, grid: Any) -> Any:
    from streamrff.inputs.fields.labelled import describe_grid, flatten

    return flatten(data, grid or describe_grid(data, None))[1]


def _streams(model: Any, rows: Rows, extras: Extras) -> dict[str, Streamed]:
    if not hasattr(model, "predict"):
        stream = model.transform(rows)
        return {"scores" if stream.output.dim == "component" else "features": stream}
    if extras.distance:
        return {"assignment": model._assignments(rows)}
    if extras.std:
        streams = dict(
            zip(("prediction", "std"), model.predict(rows, return_std=True), strict=True)
        )
    else:
        streams = {"prediction": model.predict(rows)}
    if extras.interval is not None:
        streams["low"], streams["high"] = model.predict_interval(rows, extras.interval)
    if extras.proba:
        streams["probability"] = model.predict_proba(rows)
    return streams


def _with_distance(part: Columns, *, land: bool) -> Columns:
    """With ``land``, a row that is left out has NaN for its cluster, and otherwise -1."""
    labels, distances = part["assignment"].T if "assignment" in part else part.values()
    labels = labels if land else np.nan_to_num(labels, nan=-1).astype(np.int64)
    return {"prediction": labels, "distance": distances}


def _columns(name: str, stream: Streamed, *, whole: bool) -> Iterator[Columns]:
    """Starts with an empty part, so that even no rows have their columns.

    Unless it is to stay ``whole``, a matrix gives a column for each of its own.
    """
    parts: Iterator[np.ndarray] = chain(
        [np.empty((0, *stream.row_shape), stream.dtype)], stream.parts
    )
    parts = (part.astype(stream.dtype, copy=False) for part in parts)
    if whole:
        return ({name: part} for part in parts)
    names = [stream.output.dim if name in ("scores", "features") else name]
    if stream.row_shape and stream.row_shape != (1,):
        labels = stream.output.columns
        names = [
            f"{names[0]}_{label}"
            for label in (range(stream.row_shape[0]) if labels is None else labels)
        ]
    return (dict(zip(names, part.reshape(len(part), len(names)).T, strict=True)) for part in parts)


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
            sample.append(next(iter(part.values()))[:room].ravel()[:room].copy())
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

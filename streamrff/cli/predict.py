"""The commands that write something for each row: predict and explain."""

from collections import Counter
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

import streamrff
from streamrff.cli.figures import draw, output_maps
from streamrff.cli.inputs import load_to_apply, open_data, storage
from streamrff.cli.messages import report
from streamrff.cli.options import Options
from streamrff.cli.passthrough import kept_columns
from streamrff.cli.session import session
from streamrff.cli.writers import Tables, as_arrow, ending, write_tables
from streamrff.engine.apply import Streamed
from streamrff.engine.reduce import with_aligned
from streamrff.engine.rows import Rows, as_rows, is_labelled
from streamrff.inputs.files import File
from streamrff.models.audit import counting_gaps
from streamrff.models.reports import gap_facts

_ROWS_PLOTTED = 100_000


def run(options: Options) -> None:
    model, file = load_to_apply(options), File.at(options.out, storage(options, options.out))
    _check_extras(options, model)
    encoding, keep = model._setup.encoding, options.keep or []
    data = open_data(options, options.data, fitted=encoding.reading(model.missing))
    labelled = ending(file) == "nc" or (options.coords and ending(file) == "zarr")
    samples = _sample_labels(data, model._setup.grid) if labelled or options.coords else None
    if samples is not None:  # a labelled output has them in any case
        coords = [] if labelled else [str(n) for n, c in samples.coords.items() if c.ndim]
        keep = [*coords, *(name for name in keep if name not in samples.coords)]
    elif options.coords and not labelled:
        raise ValueError("Only NetCDF and Zarr inputs have coordinates. Name columns in --keep.")
    kept = kept_columns(options, keep, model, file, labelled=labelled) if keep else None

    def write(rows: Rows, _: int) -> _OutputLog:
        streams = _streams(options, model, rows)
        first, *others = (_tables(*pair, keep, whole=labelled) for pair in streams.items())
        if options.distance:
            first = _with_distance(streams["assignment"], land=labelled and samples is not None)
        log = _OutputLog(first)
        tables = _hstack([*([kept(rows)] if kept else []), iter(log), *others])
        if labelled:
            from streamrff.cli.fields import Variable, write_fields

            variables = {n: Variable.of(s) for n, s in streams.items() if not options.distance}
            write_fields(file, tables, samples, variables)
        else:
            write_tables(file, tables)
        return log

    with session(options, data) as running, counting_gaps() as gaps:
        output = with_aligned(as_rows(data, grid=model._setup.grid), write)
        facts = {"rows": output.n_rows, **gap_facts(encoding, (gaps or [encoding.no_gaps()])[-1])}
        report(facts | running.facts(output.n_rows) | {"saved": options.out}, as_json=options.json)
        if options.plot is not None:
            maps = output_maps(model, data)
            draw(options, maps or [output.histogram], wide=bool(maps))


class _OutputLog:
    """Counts an output's rows as they go by, and keeps the first of its values to be plotted."""

    def __init__(self, tables: Tables) -> None:
        self.tables, self.n_rows, self.values = tables, 0, list[Any]()

    def __iter__(self) -> Tables:
        room = _ROWS_PLOTTED
        for table in self.tables:
            self.n_rows += len(table)
            if room > 0:
                column = table[0].combine_chunks()
                column = column.flatten() if pa.types.is_nested(column.type) else column
                self.values.append(column[:room].to_numpy(zero_copy_only=False).copy())
                room -= len(column)
            yield table

    def histogram(self, ax: Any) -> None:
        from streamrff.plots.canvas import literal

        if (values := np.concatenate(self.values)).dtype.kind == "f":
            ax.hist(values[np.isfinite(values)], bins=50)
        else:
            labels, counts = np.unique(values.astype(str), return_counts=True)
            ax.bar([literal(label) for label in labels], counts)
        ax.set(xlabel="output", ylabel=f"rows, of the first {len(values):,}")


def _check_extras(options: Options, model: Any) -> None:
    is_regression = isinstance(model, streamrff.KernelRidge)
    is_classifier = isinstance(model, streamrff.KernelRidgeClassifier)
    for flag, is_asked, need, is_met in (
        ("--std", options.std, "a regression", is_regression),
        ("--interval", options.interval is not None, "a regression", is_regression),
        ("--exposure", options.exposure, "--interval", options.interval is not None),
        ("--proba", options.proba, "a classifier", hasattr(model, "predict_proba")),
        ("--threshold", options.threshold is not None, "a classifier", is_classifier),
        ("explain", options.command == "explain", "ridge", is_regression or is_classifier),
        ("--distance", options.distance, "k-means", isinstance(model, streamrff.CompressiveKMeans)),
    ):
        if is_asked and not is_met:
            raise ValueError(
                f"{flag} needs {need}, and {options.model} is a {type(model).__name__}."
            )


def _sample_labels(data: Any, grid: Any) -> Any:
    if not is_labelled(data):
        return None
    from streamrff.inputs.fields.labelled import describe_grid, flatten

    return flatten(data, grid or describe_grid(data, None))[1]


def _streams(options: Options, model: Any, rows: Rows) -> dict[str, Streamed]:
    if not hasattr(model, "predict"):
        stream = model.transform(rows)
        return {"scores" if stream.output.dim == "component" else "features": stream}
    if options.command == "explain":
        return {"contribution": model.contributions(rows, output=options.output)}
    if options.distance:
        return {"assignment": model._assignments(rows)}
    if options.std:
        streams = dict(
            zip(("prediction", "std"), model.predict(rows, return_std=True), strict=True)
        )
    elif options.threshold is not None:
        streams = {"prediction": model.predict(rows, threshold=options.threshold)}
    else:
        streams = {"prediction": model.predict(rows)}
    if options.interval is not None:
        streams["low"], streams["high"] = model.predict_interval(
            rows, options.interval, exposure=options.exposure
        )
    if options.proba:
        streams["probability"] = model.predict_proba(rows)
    return streams


def _with_distance(stream: Streamed, *, land: bool) -> Tables:
    """With ``land``, a row that is left out has NaN for its cluster, and otherwise -1."""
    for part in chain([np.empty((0, 2))], stream.parts):
        labels, distances = part.astype(stream.dtype).T
        labels = labels if land else np.nan_to_num(labels, nan=-1).astype(np.int64)
        yield pa.table({"prediction": labels, "distance": distances})


def _tables(name: str, stream: Streamed, kept: list[str], *, whole: bool) -> Tables:
    """Unless it is to stay ``whole``, a matrix gives a column for each of its own."""
    names = [stream.output.dim if name in ("scores", "features") else name]
    if stream.row_shape not in ((), (1,)):
        labels = stream.output.columns
        labels = range(stream.row_shape[0]) if labels is None else labels
        is_plain = name == "contribution" and all(isinstance(label, str) for label in labels)
        names = [str(n) if is_plain and n not in kept else f"{names[0]}_{n}" for n in labels]
    for part in chain([np.empty((0, *stream.row_shape), stream.dtype)], stream.parts):
        values = part.astype(stream.dtype, copy=False)
        columns = [values] if whole else values.reshape(len(values), len(names)).T
        yield pa.table(list(map(as_arrow, columns)), [name] if whole else names)


def _hstack(outputs: list[Tables]) -> Tables:
    """Several streams of the same rows, in parts of different lengths, as one."""
    held: list[Any] = [next(output) for output in outputs]
    names = [name for table in held for name in table.column_names]
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise ValueError(
                f"The output has a column {name!r} of its own, so --keep cannot add it."
            )
    while all(table is not None for table in held):
        count = min(map(len, held))
        yield pa.table([column for table in held for column in table[:count].columns], names)
        held = [
            table[count:] if len(table) > count else next(filter(len, output), None)
            for table, output in zip(held, outputs, strict=True)
        ]
    if any(table is not None for table in held):
        raise ValueError("The input changed while it was being read. Run the command again.")

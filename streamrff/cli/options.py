"""Every argument and flag, declared once. A command lists those that it takes."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

REQUIRED = ...
Names = list[str] | None


@dataclass(frozen=True)
class Flag:
    help: str
    type: Any = str | None
    default: Any = None
    names: str = ""  # if not just its own
    parse: Callable[[Any], Any] | None = None
    setting: str | None = None  # the estimator's parameter that it sets
    least: int | None = None


def number_or_word(text: str) -> Any:
    """Reads 20 and 0.9 as numbers, 1,2 as a list of them, and auto as itself."""
    if "," in text:
        return [number_or_word(part) for part in text.split(",")]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _setting(name: str, text: str, default: str = "auto", names: str = "") -> Flag:
    return Flag(text, str, default, names, number_or_word, name)


def _switch(names: str, text: str, setting: str | None = None) -> Flag:
    return Flag(text, bool, False, names, setting=setting)


def _listing(text: str) -> Flag:
    """It may be repeated, and each use may hold several names."""
    return Flag(text, Names, parse=lambda uses: [n.strip() for n in ",".join(uses).split(",")])


def _label(text: str) -> Any:
    """As a table's column of such labels is read."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    return int(text) if re.fullmatch(r"0|-?[1-9]\d*", text) else text


def _class_weight(text: str) -> Any:
    if text == "balanced":
        return text
    try:
        pairs = (one.strip().rsplit("=", 1) for one in text.split(","))
        return {_label(label): float(weight) for label, weight in pairs}
    except ValueError:
        raise ValueError(f"--class-weight is balanced, or like no=1,yes=5; got {text}.") from None


def _delimiter(name: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(name, name)


_FILES = "Zarr, NetCDF, HDF5, .npy, Parquet or CSV: files, a folder, a glob or a URL."
ARGUMENTS = {
    "model": Flag("A saved model.", str, REQUIRED),
    "data": Flag(_FILES, Names, REQUIRED),
    "saved": Flag("Sketches or models, made --like each other.", Names, REQUIRED),
    "first": Flag("The earlier data, or a saved model or sketch.", str, REQUIRED),
    "second": Flag("The later data, or a saved sketch.", str, REQUIRED),
    "path": Flag("A saved model, sketch or checkpoint, or data.", str, REQUIRED),
    "bounds": Flag("A JSON file of each column's bounds or categories.", str, REQUIRED),
}
_USUAL = {
    "target": Flag("The column, variable or file of true values. A model knows its own.", Names),
    "classify": _switch("--classify", "The target holds class labels."),
    "clusters": _setting("n_clusters", "How many.", names="--clusters -k"),
    "components": _setting(
        "n_components", "How many, or a share of variance.", "10", "--components --n-components -k"
    ),
    "max_clusters": _setting("max_clusters", "The most to be found.", names="--max-clusters -k"),
    "out": Flag(
        "A Zarr group; for predict, explain and dedup, .csv, .parquet, .nc or .zarr.",
        names="--out -o",
    ),
    "keep": _listing("Input columns to copy into the output, like id."),
    "interval": Flag("Add the ends of an interval with this coverage, like 0.9.", float | None),
    "exposure": Flag("The column of exposures, for the interval of a rate."),
    "std": _switch("--std", "Add a regression's standard deviation."),
    "proba": _switch("--proba", "Add the classes' probabilities."),
    "threshold": Flag("Of two classes, predict the second from this probability.", float | None),
    "output": Flag("The class, target or quantile to explain."),
    "distance": _switch("--distance", "Add the distance to k-means' centre."),
    "within": Flag("Of a duplicate, in the model's metric.", float, 0.05, names="--distance"),
    "coords": _switch("--coords", "Write the coordinates too: Zarr then opens in xarray."),
    "subtract": _switch("--subtract", "Take these files back out."),
    "decay": Flag("First multiply the old rows' weights by this.", float | None),
    "patterns": Flag("Write the centres or the components: .nc, .zarr, .csv or .parquet."),
    "epsilon": Flag("The privacy budget. A sketch takes that of --like.", float | None),
    "rows": Flag("Rows to generate, at 36 bytes each.", float, 1_000_000, parse=int, least=1000),
    "folder": Flag("Where to put the store, which is then removed."),
    "json": _switch("--json", "Print the summary as JSON."),
    "plot": Flag("Draw the result to this PNG, SVG or PDF file."),
    "overwrite": _switch("--overwrite", "Replace an existing output."),
}
_MODEL = {
    "kernel": _setting("kernel", "gaussian, laplacian, matern or linear."),
    "nu": Flag("The Matern kernel's smoothness.", float, 1.5, setting="nu"),
    "bandwidth": _setting("bandwidth", "The kernel's sigma."),
    "alpha": _setting("alpha", "The ridge penalty."),
    "features": _setting("n_features", "Random features.", "2048", "--features --n-features"),
    "frequencies": _setting(
        "n_frequencies", "The sketch's size.", names="--frequencies --n-frequencies"
    ),
    "cells": _setting("n_cells", "The graph's size.", names="--cells --n-cells"),
    "sampling": _setting("sampling", "How frequencies are drawn."),
    "solver": _setting("solver", "direct; newton or cg for ridge; subspace for PCA."),
    "loss": Flag("squared, poisson, tweedie, quantile, huber or logistic.", setting="loss"),
    "power": Flag(
        "Of the Tweedie loss; 2 is gamma.  [default: 1.5]", float | None, setting="power"
    ),
    "quantiles": Flag("Like 0.1,0.5,0.9.", parse=number_or_word, setting="quantiles"),
    "class_weight": Flag(
        "balanced, or like no=1,yes=5.", parse=_class_weight, setting="class_weight"
    ),
    "standardize": Flag("Give every column unit spread.", bool, False, setting="standardize"),
    "metric": _setting("metric", "euclidean or cosine.", "euclidean"),
    "refine": Flag("Exact Lloyd passes to add.", int, 0, setting="refine", least=0),
    "keep_sketch": Flag("Make a sketch too, which is slower.", bool | None, setting="keep_sketch"),
    "init": Flag("Centres to start from: a saved k-means, or a file like that of --patterns."),
    "balance": Flag(
        "The most weight in a cluster, over the mean.", float | None, setting="balance"
    ),
    "whiten": _switch("--whiten", "Give the scores unit variance.", "whiten"),
    "coslat": _switch("--coslat", "Weigh a grid's cells for latitude."),
    "validation": Flag("Rows like those to be predicted, to choose the model by."),
    "time": Flag("The column of times: later rows validate."),
    "groups": Flag("The column of entities: new ones validate."),
    "no_time": _switch("--no-time", "Look for no time in the data."),
    "no_groups": _switch("--no-groups", "Look for no repeated entities."),
    "like": Flag("Share this saved file's features, so as to merge."),
    "keep_features": _switch("--keep-features", "Do not let learnt features move, now or later."),
    "delta": Flag("The budget's delta.  [default: 1e-6]", float | None),
    "expected_rows": Flag("At one site, to suit the size to.", int | None, setting="expected_rows"),
}
_READING = {
    "columns": _listing("Use only these columns, separated by commas."),
    "exclude": _listing("Leave out these columns, like id."),
    "variable": Flag("The array to use in a Zarr group or NetCDF file."),
    "sample_dims": _listing("The dimensions that run over samples."),
    "weights": Flag("The column or variable that weighs the rows."),
    "missing": Flag("Gaps: impute, drop or raise.  [default: impute]"),
    "na_values": _listing("What marks a gap in a table, like Unknown,-999."),
    "text": _listing("CSV columns to read as categories."),
    "header": Flag("Whether a CSV file has a line of names.", bool | None),
    "delimiter": Flag("What divides its fields, like ';' or tab.", parse=_delimiter),
    "encoding": Flag("Its encoding, like cp1251, if not UTF-8, UTF-16 or Windows-1252."),
    "decimal": Flag("Its decimal mark, if that is ambiguous."),
    "date_format": Flag("Its dates' form, like %d/%m/%Y, likewise."),
    "storage_option": Flag("KEY=VALUE for fsspec, like anon=true.", Names),
}
_RUNNING = {
    "scheduler": Flag("Address of a Dask scheduler."),
    "workers": Flag(
        "Start a local cluster of this many workers; 0 uses threads. By default an input over "
        "256 MB gets a worker for each core.",
        int | None,
        least=0,
    ),
    "memory_limit": Flag("For each local worker, like 2GB."),
    "device": Flag("cpu, or cuda for a GPU.  [default: cpu]"),
    "time_limit": Flag("Seconds for the work before the pass.", float | None, setting="time_limit"),
    "checkpoint": Flag("Save progress here, and resume from it."),
    "dry_run": _switch("--dry-run", "Show the plan, and fit nothing."),
    "seed": Flag("Seed of every random choice.", int, 0, least=0),
}
# In the order of --help.
GROUPS = {
    "Arguments": ARGUMENTS,
    "Usual options": _USUAL,
    "The model": _MODEL,
    "Reading the input": _READING,
    "Running": _RUNNING,
}
FLAGS = ARGUMENTS | _USUAL | _MODEL | _READING | _RUNNING


class Options(SimpleNamespace):
    """The name of the ``command``, and each flag's value: None if that command lacks it."""

    @classmethod
    def parsed(cls, command: str, given: dict[str, Any]) -> "Options":
        values: dict[str, Any] = dict.fromkeys(FLAGS)
        for name, value in given.items():
            parse = FLAGS[name].parse
            values[name] = parse(value) if parse and value not in (None, []) else value
        return cls(command=command, **values)

    def but(self, **changes: Any) -> "Options":
        return Options(**vars(self) | changes)

    @property
    def settings(self) -> dict[str, Any]:
        """The estimator's parameters."""
        pairs = ((flag.setting, getattr(self, name)) for name, flag in FLAGS.items())
        return {setting: value for setting, value in pairs if setting and value is not None}

    @property
    def reading(self) -> dict[str, Any]:
        """How to read a table, as the arguments of ``open``."""
        names = "decimal", "date_format", "header", "delimiter", "encoding", "na_values"
        return {name: getattr(self, name) for name in names} | {"text": tuple(self.text or ())}

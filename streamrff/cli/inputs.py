"""Opening what a command reads: data, targets and saved files."""

import os
from collections.abc import Sequence
from typing import Any

import streamrff
from streamrff.cli.options import Options
from streamrff.core.columns import match_name
from streamrff.core.nesting import load_json
from streamrff.engine.opening import open_source
from streamrff.engine.rows import is_labelled
from streamrff.inputs.source import Source
from streamrff.storage.store import ForeignError, Store


def storage(options: Options, path: str) -> dict[str, Any] | None:
    if "://" not in path:
        return None
    parsed: dict[str, Any] = {}
    for item in options.storage_option or ():
        key, sign, value = item.partition("=")
        if not sign:
            raise ValueError(f"--storage-option needs KEY=VALUE; got {item!r}.")
        parsed[key] = value
        if value in ("true", "false") or value.startswith("{"):
            parsed[key] = load_json(value, f"--storage-option {key}")
    return parsed


def open_data(
    options: Options,
    paths: Sequence[str],
    also: Sequence[str] = (),
    fitted: dict[str, Any] | None = None,
) -> Any:
    """The chosen columns or variable, with ``also``: the target and the weights.

    ``fitted`` holds the options that a model's own table was opened with.
    """
    columns = options.columns
    return open_source(
        paths[0] if len(paths) == 1 else paths,
        columns and [*columns, *also],
        options.variable,
        storage(options, paths[0]),
        options.reading | {"fitted": fitted},
        options.exclude,
    )


def load(options: Options, path: str) -> Any:
    return streamrff.load(path, storage_options=storage(options, path))


def saved_kind(options: Options, path: str) -> str | None:
    """What of ours is saved at a path, or None for anything else."""
    store = Store(path, storage(options, path))
    try:
        return store.kind()
    except ForeignError:
        return None


def load_to_apply(options: Options) -> Any:
    """The model, which deals with gaps as --missing says, or else as it did in its fit."""
    model = load(options, options.model)
    if isinstance(model, streamrff.Sketch):
        raise ValueError(
            f"{options.model} is a sketch. Make a model of it first, with streamrff cluster."
        )
    model.missing = options.missing or model.missing
    model._state = model._state.reading_gaps(model.missing)
    return model


def further_rows(options: Options, model: Any) -> tuple[Any, Any, Any]:
    """(X, y, sample_weight) for a fitted model, read as its own rows were."""
    encoding, named = model._setup.encoding, [one.target for one in model._state.history.entries]
    if encoding.target is None and options.target:
        raise ValueError(f"A {type(model).__name__} has no target. Leave out --target.")
    if encoding.target is not None and not options.target:
        known = encoding.target.names or next(filter(None, named), None)
        if not known:
            raise ValueError("The model's target had no name. Give --target: a column, or a file.")
        options = options.but(target=[known] if isinstance(known, str) else known)
    X, y, weight = open_rows(options, options.data, encoding.reading())
    if isinstance(X, Source) and X.columns and encoding.input_names and encoding.kinds:
        names = [*encoding.kinds, *(name for name in beside(options) if not is_file(name))]
        needed = {match_name(name, X.columns) for name in names} | set(encoding.input_names)
        X = X.select({name: None for name in X.columns if name in needed})
    return X, y, weight


def open_rows(options: Options, paths: list[str], fitted: Any) -> tuple[Any, Any, Any]:
    """(X, y, sample_weight). The last two are names within X where they can be."""
    X = open_data(options, paths, [name for name in beside(options) if not is_file(name)], fitted)
    named = isinstance(X, Source) or (is_labelled(X) and hasattr(X, "data_vars"))

    def find(name: str) -> Any:
        known = (X.columns or ()) if isinstance(X, Source) else getattr(X, "variables", ())
        if name not in known and is_file(name):
            return open_source(name, storage_options=storage(options, name))
        if named:
            return name
        if options.variable is None:
            raise ValueError(
                f"{paths[0]} is a single array, with no column {name!r}. Give the path of a file "
                "that holds its values."
            )
        return open_data(options.but(variable=name, columns=None, exclude=None), paths)

    found = [find(name) for name in options.target or ()]
    if len(found) > 1 and not all(isinstance(item, str) for item in found):
        raise ValueError("Several targets must be columns or variables of the input itself.")
    y = found[0] if len(found) == 1 else found or None
    return X, y, options.weights and find(options.weights)


def is_file(name: str) -> bool:
    return "://" in name or (os.path.exists(name) and ("/" in name or "." in name))


def beside(options: Options) -> list[str]:
    """The targets and the weights: columns, variables or files."""
    return [*(options.target or ()), *filter(None, [options.weights])]

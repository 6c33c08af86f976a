"""The commands that fit: cluster, spectral, ridge, pca and sketch."""

import dataclasses
import json
import os
from collections.abc import Sequence
from typing import Any

import streamrff
from streamrff.cli.drawing import draw_result, guard_plot
from streamrff.cli.messages import report
from streamrff.cli.options import Fitting, Shared, listed
from streamrff.cli.patterns import write_patterns
from streamrff.cli.running import (
    guard_output,
    guard_saved_output,
    load,
    open_data,
    save,
    saved_kind,
    session,
    storage,
)
from streamrff.cli.writing import check_replaceable
from streamrff.core.columns import match_name
from streamrff.engine.opening import open_source
from streamrff.engine.rows import is_labelled
from streamrff.inputs.files import File
from streamrff.inputs.source import Source
from streamrff.models.reports import describe
from streamrff.models.sketcher import Sketcher, budget_of


def run_fit(
    options: Fitting,
    model: Any,
    paths: list[str],
    target: Sequence[str] = (),
    validation: str | None = None,
    privacy: tuple[float | None, float | None] | None = None,
    patterns: str | None = None,
    keys: dict[str, Any] | None = None,
) -> None:
    """``keys`` are ridge's ``time`` and ``groups``."""
    dims = listed(options.sample_dims)
    model.set_params(
        missing=options.missing or "impute", sample_dims=dims, random_state=options.seed
    )
    model._settings(0)
    inputs = [*paths, options.like, validation, *(name for name in target if _is_file(name))]
    if not options.dry_run:
        guard_saved_output(options, options.out, [*inputs, options.checkpoint])
        guard_plot(options, inputs)
        if patterns is not None:
            check_replaceable(
                guard_output(
                    options, patterns, [*inputs, options.out, options.checkpoint, options.plot]
                )
            )
        if options.checkpoint is not None:
            guard_saved_output(
                dataclasses.replace(options, overwrite=True), options.checkpoint, inputs
            )
    like = options.like and load(options, options.like)
    budget = None if privacy is None else budget_of(*privacy, like)
    if budget is not None and options.dry_run:
        raise ValueError(
            "A plan tells of the rows, with no noise. To see it, leave out --like and --epsilon."
        )
    more = dict(keys or {})
    if chosen := listed(options.columns):
        named = [name for name in more.values() if name and name not in chosen]
        options = dataclasses.replace(options, columns=[*chosen, *named])
    X, y, weight = _inputs(options, model, paths, target, like)
    if validation is not None:
        if any(map(_is_file, [*target, *filter(None, [options.weights])])):
            raise ValueError(
                "With --validation, the target and weights must be columns, not files."
            )
        more["validation"] = _inputs(options, model, [validation], target, like)

    with session(options, X) as running:
        if options.dry_run:
            if isinstance(X, streamrff.Sketch):
                raise ValueError("A sketch is decoded without reading data, so there is no plan.")
            plan = model.plan(X, y, weight)
            print(json.dumps(dataclasses.asdict(plan)) if options.json else plan)
            return
        if budget is None:
            model.fit(X, y, weight, like=like, checkpoint=options.checkpoint, **more)
            result = model.sketch_ if isinstance(model, Sketcher) else model
            facts = describe(result) | running.facts(model.n_samples_seen_)
        else:  # times and memory depend on the rows, so this summary leaves them out
            result = model.privately(X, weight, like, budget, options.checkpoint)
            facts = describe(result)
        if options.out is not None:
            facts |= save(options, result, options.out)
        if patterns is not None:
            write_patterns(File.at(patterns, storage(options, patterns)), model.patterns())
            facts["patterns"] = patterns
        report(facts, as_json=options.json)
        draw_result(options, result, data=X)


def further_rows(
    options: Shared, model: Any, paths: list[str], target: Sequence[str], weights: str | None
) -> tuple[Any, Any, Any]:
    """(X, y, sample_weight) for a fitted model, read as its own rows were."""
    encoding, named = model._setup.encoding, [one.target for one in model._state.history.deliveries]
    if encoding.target is None and target:
        raise ValueError(f"A {type(model).__name__} has no target. Leave out --target.")
    if encoding.target is not None and not target:
        known = encoding.target.names or next(filter(None, named), None)
        if not known:
            raise ValueError("The model's target had no name. Give --target: a column, or a file.")
        target = [known] if isinstance(known, str) else known
    X, y, weight = _opened(options, paths, target, weights, encoding.reading())
    if isinstance(X, Source) and X.columns and encoding.input_names and encoding.kinds:
        names = [*encoding.kinds, *(n for n in (*target, weights) if n and not _is_file(n))]
        needed = {match_name(name, X.columns) for name in names} | set(encoding.input_names)
        X = X.select({name: None for name in X.columns if name in needed})
    return X, y, weight


def _inputs(
    options: Fitting, model: Any, paths: list[str], target: Sequence[str], like: Any
) -> tuple[Any, Any, Any]:
    if isinstance(model, streamrff.CompressiveKMeans) and saved_kind(options, paths[0]) == "Sketch":
        return streamrff.merge(load(options, path) for path in paths), None, None
    fitted = model._borrowed(like, model._settings(0)).encoding.reading() if like else None
    return _opened(options, paths, target, options.weights, fitted)


def _opened(
    options: Shared, paths: list[str], target: Sequence[str], weights: str | None, fitted: Any
) -> tuple[Any, Any, Any]:
    names = [*target, *filter(None, [weights])]
    X = open_data(options, paths, [name for name in names if not _is_file(name)], fitted)
    named = isinstance(X, Source) or (is_labelled(X) and hasattr(X, "data_vars"))

    def find(name: str) -> Any:
        known = (X.columns or ()) if isinstance(X, Source) else getattr(X, "variables", ())
        if name not in known and _is_file(name):
            return open_source(name, storage_options=storage(options, name))
        if named:
            return name
        if options.variable is None:
            raise ValueError(
                f"{paths[0]} is a single array, with no column {name!r}. Give the path of a file "
                "that holds its values."
            )
        return open_data(
            dataclasses.replace(options, variable=name, columns=None, exclude=None), paths
        )

    found = [find(name) for name in target]
    if len(found) > 1 and not all(isinstance(item, str) for item in found):
        raise ValueError("Several targets must be columns or variables of the input itself.")
    y = found[0] if len(found) == 1 else found or None
    return X, y, weights and find(weights)


def _is_file(name: str) -> bool:
    return "://" in name or (os.path.exists(name) and ("/" in name or "." in name))

"""The commands that fit: cluster, spectral, ridge, pca and sketch."""

import dataclasses
import json
from typing import Any

import streamrff
from streamrff.cli.fields import write_patterns
from streamrff.cli.figures import draw_result
from streamrff.cli.inputs import beside, is_file, load, open_rows, saved_kind, storage
from streamrff.cli.messages import report
from streamrff.cli.options import Options
from streamrff.cli.outputs import save
from streamrff.cli.session import session
from streamrff.inputs.files import File
from streamrff.models.reports import describe
from streamrff.models.sketcher import Sketcher, budget_of


def run(options: Options) -> None:
    model, more = _estimator(options), _holdout(options)
    model._settings(0)  # refuses bad ones before anything is opened
    like = options.like and load(options, options.like)
    is_sketch = options.command == "sketch"
    budget = budget_of(options.epsilon, options.delta, like) if is_sketch else None
    if is_sketch and options.out is None and not options.dry_run:
        raise ValueError("sketch needs --out: where to save it.")
    if budget is not None and options.dry_run:
        raise ValueError(
            "A plan tells of the rows, with no noise. To see it, leave out --like and --epsilon."
        )
    if options.columns:
        named = [name for name in more.values() if name and name not in options.columns]
        options = options.but(columns=[*options.columns, *named])
    X, y, weight = _rows(options, model, options.data, like)
    if options.validation is not None:
        if any(map(is_file, beside(options))):
            raise ValueError("With --validation, the target and weights must be columns.")
        more["validation"] = _rows(options, model, [options.validation], like)

    with session(options, X) as running:
        if options.dry_run:
            if isinstance(X, streamrff.Sketch):
                raise ValueError("A sketch is decoded without reading data, so there is no plan.")
            plan = model.plan(X, y, weight)
            print(json.dumps(dataclasses.asdict(plan)) if options.json else plan)
            return
        if budget is None:
            model.fit(X, y, weight, like=like, checkpoint=options.checkpoint, **more)
            _check_labels(options.class_weight, model)
            result = model.sketch_ if is_sketch else model
            facts = describe(result) | running.facts(model.n_samples_seen_)
        else:  # times and memory depend on the rows, so this summary leaves them out
            result = model.privately(X, weight, like, budget, options.checkpoint)
            facts = describe(result)
        if options.out is not None:
            facts |= save(options, result, options.out)
        if (patterns := options.patterns) is not None:
            write_patterns(File.at(patterns, storage(options, patterns)), model.patterns())
            facts["patterns"] = patterns
        report(facts, as_json=options.json)
        draw_result(options, result, data=X)


def _estimator(options: Options) -> Any:
    kinds: dict[str, Any] = {
        "cluster": streamrff.CompressiveKMeans,
        "spectral": streamrff.SpectralClustering,
        "ridge": streamrff.KernelRidgeClassifier if options.classify else streamrff.KernelRidge,
        "pca": streamrff.KernelPCA,
        "sketch": Sketcher,
    }
    settings = options.settings | {"sample_dims": options.sample_dims, "random_state": options.seed}
    if options.class_weight and not options.classify:
        raise ValueError("--class-weight is for classes. Add --classify, or use --weights.")
    for flag, loss in (("power", "tweedie"), ("quantiles", "quantile")):
        if flag in settings and (options.loss != loss or options.classify):
            raise ValueError(f"--{flag} is for a regression with --loss {loss}.")
    if options.init is not None:
        settings["init"] = init = _centers(options, options.init)
        settings["n_clusters"] = len(init) if options.clusters == "auto" else options.clusters
    if options.coslat:
        settings["column_weights"] = "coslat"
    return kinds[options.command](missing=options.missing or "impute", **settings)


def _centers(options: Options, path: str) -> Any:
    if saved_kind(options, path) == "CompressiveKMeans":
        return load(options, path).cluster_centers_
    centers = streamrff.open(path, storage_options=storage(options, path)).compute()
    if hasattr(centers, "data_vars"):
        raise ValueError(f"--init takes a saved k-means, a table or an array, and {path} is none.")
    if hasattr(centers, "columns") and "pattern" in centers.columns:  # an array's, by --patterns
        return centers.drop(columns="pattern").to_numpy()
    return centers


def _check_labels(weights: Any, model: Any) -> None:
    if isinstance(weights, dict) and (others := weights.keys() - {*model.classes_.tolist()}):
        raise ValueError(
            f"--class-weight names {others.pop()!r}, but the classes are "
            f"{model.classes_.tolist()[:20]}. Spell them so."
        )


def _holdout(options: Options) -> dict[str, Any]:
    """The further arguments of ridge's ``fit``."""
    if options.command != "ridge":
        return {}
    if not options.target:
        raise ValueError("ridge needs --target: the column or variable to predict.")
    if (options.time and options.no_time) or (options.groups and options.no_groups):
        raise ValueError("Give --time or --no-time, and --groups or --no-groups, but not both.")
    return {
        "time": False if options.no_time else options.time,
        "groups": False if options.no_groups else options.groups,
    }


def _rows(options: Options, model: Any, paths: list[str], like: Any) -> tuple[Any, Any, Any]:
    if options.command == "cluster" and saved_kind(options, paths[0]) == "Sketch":
        return streamrff.merge(load(options, path) for path in paths), None, None
    fitted = model._borrowed(like, model._settings(0)).encoding.reading() if like else None
    return open_rows(options, paths, fitted)

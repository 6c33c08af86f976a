"""Fitted objects described for people: as plain facts, and as HTML for notebooks."""

import html
from typing import Any

import numpy as np

from streamrff.core.encoding import Encoding, Gaps
from streamrff.core.findings import listed
from streamrff.methods.drift.changes import LEVEL
from streamrff.models.names import input_names, quoted
from streamrff.models.redaction import disclosure_facts

# Whichever of these attributes a model has.
_ATTRIBUTES = (
    "n_clusters_",
    "n_components_",
    "classes_",
    "kernel_",
    "alpha_",
    "n_features_",
    "solver_",
    "loss_",
    "validated_on_",
    "validation_score_",
    "linear_validation_score_",
    "explained_variance_ratio_",
    "weights_",
    "cluster_sizes_",
    "inertia_",
    "residual_",
    "noise_floor_",
)
_ITEMS_SHOWN, _CHANGES_SHOWN = 8, 20
# With more clusters than this, working out ``residual_`` would take longer than the fit did.
_QUICK_CLUSTERS = 30


def describe(fitted: Any) -> dict[str, Any]:
    """The facts worth reporting about a model or a sketch."""
    is_model = hasattr(fitted, "_solved")
    if is_model:
        fitted._solved()  # an error here is not a missing attribute
    facts: dict[str, Any] = {"kind": type(fitted).__name__}
    facts["rows"] = fitted.n_samples_seen_ if is_model else fitted.n_samples
    encoding = fitted._setup.encoding
    facts["columns"] = encoding.n_inputs if encoding.rules is None else len(encoding.rules)
    facts |= _input_facts(encoding) | disclosure_facts(fitted)
    if not is_model:
        return facts | {"frequencies": fitted.n_frequencies, "max_clusters": fitted.max_clusters}
    facts |= gap_facts(encoding, fitted._solved().summary.gaps)
    for name in _ATTRIBUTES:
        if name == "residual_" and _is_slow_to_recover(fitted._solved().solution):
            continue
        if (value := getattr(fitted, name, None)) is not None:
            facts[name.removeprefix("n_").rstrip("_")] = value
    if hasattr(fitted, "tuning_"):
        if fitted._setup.design.learning is not None:
            facts["kernel"] = str(fitted.tuning_)
        facts["score_is"] = "accuracy" if "classes" in facts else "R^2"
        facts |= {f"validation_{k}": v for k, v in beside_constant(_figures(fitted)).items()}
        shares = fitted.feature_importances_
        most = np.argsort(-shares, kind="stable")[:5]
        names = input_names(encoding, fitted._setup.grid, most)
        facts["most_important"] = dict(zip(names, shares[most], strict=True))
    if files := [name for one in fitted._solved().history.present for name in one.names]:
        facts["files"] = files
    return facts | {"passes": fitted.n_passes_, "solved_on": fitted.solved_on_}


class Figure(float):
    """A model's figure, which is shown beside a constant model's."""

    constant: float


def beside_constant(figures: dict[str, Any]) -> dict[str, Any]:
    """The same, where each figure carries the constant model's."""
    paired = dict(figures)
    for name, constant in figures.get("constant", {}).items():
        paired[name] = Figure(figures[name])
        paired[name].constant = constant
    return paired


def _figures(ridge: Any) -> dict[str, Any]:
    return ridge._solved().solution.solution.figures or {}


def for_people(facts: dict[str, Any]) -> dict[str, str]:
    """The constant model's figures stand beside the others, and not again."""
    repeats = "constant", "validation_constant"
    return {name.replace("_", " "): show(v) for name, v in facts.items() if name not in repeats}


def _is_slow_to_recover(solution: Any) -> bool:
    return getattr(solution, "recovery", True) is None and len(solution.weights) > _QUICK_CLUSTERS


def gap_facts(encoding: Encoding, gaps: Gaps) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    if gaps.no_target:
        facts["rows_dropped_for_no_target"] = gaps.no_target
    if gaps.dropped:
        facts["rows_dropped_for_gaps"] = gaps.dropped
    filled = np.flatnonzero(gaps.imputed)
    if encoding.rules is not None and len(filled):
        names = [rule.name for rule in encoding.rules for _ in rule.outputs]
        facts["values_imputed"] = {names[i]: int(gaps.imputed[i]) for i in filled}
    elif len(filled):
        facts["values_imputed"] = int(gaps.imputed.sum())
    return facts


def show(value: Any) -> str:
    """A short line of text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return show(
            [f"{'column ' * (type(key) is int)}{key} {show(item)}" for key, item in value.items()]
        )
    if isinstance(value, list | tuple):
        more = f" and {len(value) - _ITEMS_SHOWN:,} more" if len(value) > _ITEMS_SHOWN else ""
        return ", ".join(map(show, value[:_ITEMS_SHOWN])) + more
    if isinstance(value, Figure):
        negligible = abs(value.constant) < 1e-5 * abs(value)  # as an R^2 of the mean is
        return f"{value:.4g}  (a constant model: {0 if negligible else value.constant:.4g})"
    if isinstance(value, float):
        return f"{value:.4g}"
    text = f"{value:,}" if type(value) is int else str(value)
    return text if len(text) < 160 else f"{text[:157]}..."


def model_html(model: Any) -> str:
    """Asks for no solve: a model that is still being fed shows only that."""
    if model._state.solved_on is None and "solved" not in model._state.memo.known:
        return _table(repr(model), {"state": "collecting rows; solves when a result is asked for"})
    facts = describe(model)
    return _table(repr(model), {name: facts[name] for name in facts if name != "kind"})


def sketch_html(sketch: Any) -> str:
    facts = describe(sketch) | {"metric": sketch.metric}
    if sketch.n_samples:
        names, mean = sketch.columns, sketch.mean
        facts["mean"] = mean if names is None else dict(zip(names, mean, strict=True))
    return _table(facts.pop("kind"), facts)


def drift_facts(test: Any) -> dict[str, Any]:
    """A verdict, which names the columns that changed, and the test's figures."""
    changed = test.columns[test.columns.pvalue <= LEVEL]
    names = listed([quoted(name) for name in changed.index], ", ")
    verdict = "no drift found"
    if len(changed):
        verdict = f"drift in {len(changed):,} of {len(test.columns):,} columns: {names}"
    elif test.pvalue <= LEVEL:
        verdict = "drift, but in no single column: their relations may have changed"
    rows = "{:,} before, {:,} after".format(*test.n_samples)
    figures = {"rows": rows, "distance": test.distance, "pvalue": test.pvalue}
    return {"verdict": verdict, **figures}


def drift_lines(test: Any) -> dict[str, str]:
    changed = test.columns[test.columns.pvalue <= LEVEL].head(_CHANGES_SHOWN)
    chances = ["p < 1e-9" if p < 1e-9 else f"p = {p:.2g}" for p in changed.pvalue]
    rows = zip(changed.index, changed.change, changed.detail, chances, strict=True)
    return {quoted(name): f"{change}: {detail} ({p})" for name, change, detail, p in rows}


def drift_html(test: Any) -> str:
    if test.columns is None:
        return _html(repr(test), {})
    return _html("MMDTest", for_people(drift_facts(test)) | drift_lines(test))


def _input_facts(encoding: Encoding) -> dict[str, Any]:
    rules, target = encoding.rules or (), encoding.target
    used = {rule.name for rule in rules}
    facts = {
        "categories": {rule.name: len(rule.categories) for rule in rules if rule.kind == "text"},
        "dates_as_days": [rule.name for rule in rules if rule.kind == "dates"],
        "left_out_as_identifiers_or_empty": [
            n for n in encoding.input_names or () if n not in used
        ],
        "cells_left_out": 0 if encoding.cells is None else encoding.n_inputs - len(encoding.cells),
        "target_cells_left_out": target and target.n_cells and target.n_cells - target.count,
    }
    return {name: value for name, value in facts.items() if value}


def _table(title: str, facts: dict[str, Any]) -> str:
    return _html(title, for_people(facts))


def _html(title: str, lines: dict[str, str]) -> str:
    cell = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {cell}>{html.escape(name)}</th><td {cell}>{html.escape(text)}</td></tr>"
        for name, text in lines.items()
    )
    # The classes keep MathJax from reading a $ in a column's name as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><code>{html.escape(title)}</code>'
        f"<table>{rows}</table></div>"
    )

"""Fitted objects described for people: as plain facts, and as HTML for notebooks."""

import html
from typing import Any

import numpy as np

from streamrff.core.audit_report import listed
from streamrff.core.encoding import Encoding, Gaps
from streamrff.methods.drift.changes import LEVEL
from streamrff.models.names import quoted

_ITEMS_SHOWN, _CHANGES_SHOWN = 8, 20


def describe(fitted: Any) -> dict[str, Any]:
    """The facts worth reporting about a model or a sketch."""
    state = fitted._solved() if hasattr(fitted, "_solved") else None
    encoding = fitted._setup.encoding
    facts = {
        "kind": type(fitted).__name__,
        "rows": fitted.n_samples_seen_ if state else fitted.n_samples,
        "columns": encoding.n_inputs if encoding.rules is None else len(encoding.rules),
        **_input_facts(encoding),
        "raw_rows": 0,
    }
    if state is None:
        return facts | fitted._facts()
    facts |= gap_facts(encoding, state.summary.gaps) | fitted._facts()
    if files := [name for one in state.history.present for name in one.names]:
        facts["files"] = files
    return facts | {"passes": state.n_passes, "solved_on": state.solved_on}


def for_people(facts: dict[str, Any]) -> dict[str, str]:
    """A constant model's figures, under a name that ends in "constant", go beside the others."""
    lines = {name: show(value) for name, value in facts.items() if not name.endswith("constant")}
    for group in facts.keys() - lines.keys():
        for figure, constant in facts[group].items():
            name = group.removesuffix("constant") + figure
            negligible = abs(constant) < 1e-5 * abs(facts[name])  # as an R^2 of the mean is
            lines[name] += f"  (a constant model: {0 if negligible else constant:.4g})"
    return {name.replace("_", " "): line for name, line in lines.items()}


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

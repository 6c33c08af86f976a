"""The reader of format 1. Records arrive innermost first, and leave in format 2.

The numbers here are those that format 1 left to its writer's code. They never change.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.audit import Baseline
from streamrff.core.kernels import Linear
from streamrff.core.saved import SCHEMAS
from streamrff.core.schema import Fields
from streamrff.core.statistics.summary import Summary

_RECORDS = {
    "feature-map": "fourier-map",
    "hadamard-feature-map": "hadamard-map",
    "grid-map": "lattice-map",
    "column-map": "linear-map",
    "grid-sums": "lattice-sums",
    "metric": "geometry",
    "waves": "phasors",
}
_FIELDS = {
    "freedom": "degrees_of_freedom",
    "spoilt": "float32_limited",
    "starved": "float32_limited",
    "waves": "phasors",
}


class Reader:
    """Reads one file."""

    def __init__(self) -> None:
        self._fingerprints: list[str] = []  # of its summaries, as format 1 computed them

    def __call__(self, name: str, fields: Fields) -> tuple[str, Fields]:
        name, fields = _RECORDS.get(name, name), _renamed(fields)
        match name:
            case "linear-map":
                fields = {"scaling": fields["scaling"]}
            case "summary":
                self._fingerprints.append(fields.pop("fingerprint"))
                fields["values"] = _renamed(fields["values"])
            case "ridge-tuning":
                tuned = any(step.name == "bandwidth" for step in fields["steps"])
                trend = any(isinstance(term, Linear) for term in fields["kernel"].parts)
                fields["is_bounded"] = tuned and fields["bandwidths"] is not None and not trend
            case "ridge-design":
                fields = _ridge_design(fields)
            case "ridge-solution":
                del fields["notes"]
            case "setup":
                mark = SCHEMAS.fingerprint([fields[key].identity for key in ("encoding", "design")])
                shared = fields["pilot_mean"] is None
                fields = {key: fields[key] for key in ("encoding", "grid", "design", "seed")}
                fields |= {"baseline": None, "shared": shared, "fingerprint": mark}
            case "model":
                old, setup = fields["solution"], fields["setup"]
                fields["setup"] = replace(setup, baseline=_baseline(setup, fields["summary"]))
                fields |= {"solution": _solution(old), "solved_on": old["solved_on_"]}
                fields["fitted_with"] = {}
            case "sketch":
                setup, summary = fields["setup"], Summary(fields["rows"].moments, None, {})  # type: ignore[arg-type]
                if not fields["rows"].map.metric.cosine:  # whose moments are of unit rows
                    fields["setup"] = replace(setup, baseline=_baseline(setup, summary))
            case "pass-progress":
                fields["inputs"] = None
            case "checkpoint":
                marks = zip(fields["choices"], self._fingerprints, strict=False)
                fields["likes"] = [mark if setup.shared else None for setup, mark in marks]
                fields["passes"] = list(fields["passes"].values())
        return name, fields


def _renamed(fields: Fields) -> Fields:
    return {_FIELDS.get(key, key): value for key, value in fields.items()}


def _build(name: str, /, **fields: Any) -> Any:
    return SCHEMAS.by_name[name].build(fields)


def _ridge_design(fields: Fields) -> Fields:
    scaling, cg = (
        fields.pop("scaling"),
        {key: fields.pop(key) for key in ("rate", "shift", "chosen")},
    )
    solver = {
        "direct": lambda: _build("direct-solver"),
        "cg": lambda: _build("cg-solver", **cg),
        "grid": lambda: _build("lattice-solver", scaling=scaling),
    }[fields["solver"]]()
    d, size = fields["features"].n_columns, fields["features"].n_features
    width = d + (fields["n_targets"] if fields["coding"] is None else 1)
    return fields | {
        "solver": solver,
        "compares": d <= max(128, min(size // 2, 1024)),
        "sample_rows": int(np.clip(2**21 // width, 128, fields["sample_rows"])),
    }


def _solution(old: Fields) -> Any:
    """From the fitted attributes."""
    if "_predictor" in old:
        return _build("ridge-fit", solution=old["_solution"], predictor=old["_predictor"])
    if "_components" in old:
        parts = {key: old[f"_{key}"] for key in ("components", "patterns", "whitened")}
        return _build("pca-solution", **parts, precision=old["precision_"])
    if "_recovered" not in old:
        return None
    loss, noise = old["residual_"] ** 2, old["noise_floor_"] ** 2
    recovery = _build(
        "recovery", mixture=old["_recovered"], loss=loss, noise=noise, baseline=np.nan
    )
    if "_density" in old:
        return _build("mixture-solution", density=old["_density"], recovery=recovery, warnings=())
    centers, choice = old["_centers"], old["cluster_choice_"]
    unit = 0.5 if centers.metric.cosine else 1.0
    return _build(
        "kmeans-solution",
        centers=centers,
        weights=old["weights_"],
        inertia=old["inertia_"] / unit,
        recovery=recovery,
        choice=choice
        and _build("cluster-choice", **choice | {"inertia": choice["inertia"] / unit}),
        warnings=(),
    )


def _baseline(setup: Any, summary: Summary) -> Baseline:
    """Format 1 kept nothing of the pilot to audit against, so all the rows stand in for it."""
    moments, shares, start = summary.moments, {}, 0
    for rule in setup.encoding.rules or ():
        own = slice(start, start := start + len(rule.outputs))
        if rule.kind == "text":
            shares["unknown", repr(rule.name)] = max(0.0, 1 - float(moments.mean[own].sum()))
        if summary.gaps is not None:
            gaps = summary.gaps.dropped + int(summary.gaps.imputed[own].max())
            shares["gaps", repr(rule.name)] = gaps / (moments.n_samples + summary.gaps.dropped)
    classes = getattr(summary.values.get("ridge"), "classes", None)
    labels = None if classes is None else tuple(classes.tolist())
    return Baseline(min(moments.n_samples, 16384), moments.low, moments.high, shares, labels)

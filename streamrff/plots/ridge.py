"""Plots of a fitted KernelRidge or KernelRidgeClassifier."""

from typing import Any

import numpy as np

from streamrff.models.names import input_names
from streamrff.plots.canvas import axes, literal

_CURVES = ("steps", "bandwidth", "alpha")


def tuning(model: Any, *, curve: str | None = None, ax: Any = None) -> Any:
    """How the automatic settings were chosen.

    ``curve`` is "steps" (the validation error of each thing tried), "bandwidth" or "alpha". By
    default it is the first of these that the model has.
    """
    report, solution = _fitted(model).tuning_, model._solved().solution.solution
    known = [len(report.steps) > 1, report.bandwidths is not None, solution.alphas is not None]
    available = [name for name, present in zip(_CURVES, known, strict=True) if present]
    if not available:
        raise ValueError("Nothing was tuned: fit with bandwidth='auto' or alpha='auto'.")
    if (curve := curve or available[0]) not in available:
        raise ValueError(f"curve must be one of {available} for this model; got {curve!r}.")

    ax = axes(ax)
    if curve == "steps":
        colors = ["C0" if step.kept else "lightgrey" for step in report.steps]
        ax.barh(range(len(colors)), [step.error for step in report.steps], color=colors)
        ax.set_yticks(range(len(colors)), [step.name for step in report.steps])
        ax.set_ylim(len(colors) - 0.5, -0.5)
        ax.set(xlabel="unexplained variance, on the pilot", title="Tried (blue: kept)")
    elif curve == "bandwidth":
        ax.loglog(report.bandwidths, report.errors, marker="o")
        ax.set(xlabel="bandwidth", ylabel="unexplained variance, on the pilot")
    else:
        ax.loglog(solution.alphas, np.where(np.isfinite(solution.errors), solution.errors, np.nan))
        for alpha in np.unique(solution.alpha):
            ax.axvline(alpha, color="grey", linestyle=":")
        ax.set(xlabel="alpha", ylabel="mean squared error, by GCV")
    return ax


def importance(model: Any, *, top: int = 20, ax: Any = None) -> Any:
    """The ``top`` columns by ``feature_importances_``."""
    shares = _fitted(model).feature_importances_
    if top < 1:
        raise ValueError(f"top must be 1 or more; got {top!r}.")
    order = np.argsort(-shares, kind="stable")[:top][::-1]
    names = input_names(model._setup.encoding, model._setup.grid, order)
    ax = axes(ax)
    ax.barh(range(len(order)), shares[order])
    ax.set_yticks(
        range(len(order)), [literal(n) if isinstance(n, str) else f"column {n}" for n in names]
    )
    ax.set_xlabel("share of the change in the predictions when shuffled")
    return ax


def _fitted(model: Any) -> Any:
    if not hasattr(type(model), "feature_importances_") or not hasattr(model, "diagnose"):
        raise TypeError(
            f"Expected a KernelRidge or KernelRidgeClassifier; got {type(model).__name__}."
        )
    return model

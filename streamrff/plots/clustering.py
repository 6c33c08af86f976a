"""Plots of clusters, drawn without reading the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrff.methods.cluster.method import coreset_of, has_sketch
from streamrff.methods.cluster.mixture import Mixture, blurred
from streamrff.methods.cluster.sketch_map import RESOLUTION
from streamrff.models.clusterer import Clusterer
from streamrff.models.names import encoded_names
from streamrff.models.redaction import masked
from streamrff.models.sketcher import SketchModel, recovery_of, sketch_of
from streamrff.models.state import State
from streamrff.plots.canvas import axes, literal

_GRID = 200  # points along each axis
_MOST_DOTS = 5000
_DECADES = 3  # of density that the colours span


def clusters(model: Any, *, columns: Sequence[int | str] | None = None, ax: Any = None) -> Any:
    """A clustering model's centres, over the density that it recovered from the sketch.

    ``columns`` names one or two columns. By default they are the first two, or for wider data
    the plane in which the centres differ most. A marker's area shows its cluster's weight.
    A model with no sketch shows made-up rows like its own, and spectral clustering its cells.
    """
    if not isinstance(model, SketchModel | Clusterer):
        raise TypeError(f"clusters needs a fitted clustering model, not a {type(model).__name__}.")
    state = model._solved()
    if not has_sketch(state.design):
        return _dots(model, columns, ax)
    sketch = sketch_of(state)
    centers = model.means_ if hasattr(model, "means_") else _on_their_rows(state)
    scale = sketch._rows.map.metric.scaling.scale / sketch._rows.map.unit
    view, labels = _view(centers, model.weights_, scale, _names(state), columns)
    # Work around the sketch's centre: the data may lie far from the origin.
    sketch_map, recovered = sketch._rows.map, blurred(recovery_of(state).mixture, RESOLUTION)
    scaling = sketch_map.metric.scaling
    origin = sketch.mean @ view
    onto = sketch_map.project((view * scaling.scale[:, None]).T).T
    means = (recovered.means - sketch._rows.coordinates.mean) @ onto
    covariances = onto.T @ recovered.covariances @ onto
    spots = (centers - sketch.mean) @ view

    grids = _grids(recovered.weights, means, covariances, spots)
    blur = np.diag(
        [(grid[1] - grid[0]) ** 2 for grid in grids]
    )  # no component falls between points
    if sketch_map.basis is not None and columns is not None:
        seen = recovered.weights @ (means**2 + np.einsum("kii->ki", covariances))
        blur += np.diag(np.maximum(sketch.variance @ view - seen, 0))
    marginal = Mixture("full", recovered.weights, means, np.linalg.cholesky(covariances + blur))
    mesh = np.stack(np.meshgrid(*grids), axis=-1)
    log_density = marginal.posterior(mesh.reshape(-1, len(grids)))[0].reshape(mesh.shape[:-1])

    ax = axes(ax)
    places = [grid + shift for grid, shift in zip(grids, origin, strict=True)]
    spots, sizes = spots + origin, 15 + 120 * model.weights_ / model.weights_.max()
    if len(grids) == 1:
        ax.fill_between(places[0], np.exp(log_density), alpha=0.4, label="recovered density")
        spots, labels = np.column_stack([spots, np.zeros(len(spots))]), [*labels, "density"]
    else:
        relative = (log_density - log_density.max()) / np.log(10)
        ax.contourf(*places, relative, levels=np.linspace(-_DECADES, 0, 13), cmap="Blues")
    ax.scatter(*spots.T, s=sizes, c="tab:red", edgecolors="white", label="centres", zorder=3)
    title = f"{len(centers)} clusters in {sketch.n_samples:,} rows"
    ax.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]), title=title)
    return ax


def cluster_choice(model: Any, *, ax: Any = None) -> Any:
    """The score of each number of clusters, from a fit with ``n_clusters="auto"``."""
    choice = getattr(model, "cluster_choice_", None)
    if choice is None:
        raise ValueError("cluster_choice needs a CompressiveKMeans fitted with n_clusters='auto'.")
    ax, chosen = axes(ax), model.n_clusters_
    ax.plot(choice["n_clusters"], choice["score"], marker=".")
    ax.axvline(chosen, color="tab:red", linestyle="--", label=f"chosen: {chosen}")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="number of clusters", ylabel="gain over one cluster (nats a row)")
    ax.legend()
    return ax


def _dots(model: Any, columns: Sequence[int | str] | None, ax: Any) -> Any:
    """Points in the colours of their clusters."""
    state = masked(model._solved())
    if density := getattr(state.solution, "density", None):
        metric, spots, label = state.design.map.metric, model.means_, density.labels
    else:
        metric, spots, label = (
            state.solution.centers.metric,
            state.solution.centers.points,
            model._labeller(state),
        )
        spots = metric.restore(spots)
    X, weights = spots, np.ones(len(spots))
    if coreset := coreset_of(state.summary):
        X, weights = coreset.rows().X, model.weights_
        spots = spots if density else _on_their_rows(state)
        X = metric.prepare(np.ascontiguousarray(X[:: -(-len(X) // _MOST_DOTS)]))
    names = _names(state)
    view, labels = _view(spots, weights, metric.scaling.scale, names, columns)
    if len(labels) == 1:
        view, labels = np.column_stack([view, 0 * view]), [*labels, ""]
    ax = axes(ax)
    ax.scatter(*(X @ view).T, c=label(X) % 10, s=8, cmap="tab10", vmin=0, vmax=9)
    if coreset:
        sizes = 15 + 120 * weights / weights.max()
        ax.scatter(*(spots @ view).T, s=sizes, c="black", edgecolors="white", label="centres")
    title = f"{len(model.weights_)} clusters in {model.n_samples_seen_:,} rows"
    ax.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]), title=title)
    return ax


def _on_their_rows(state: State) -> np.ndarray:
    """The centres of k-means. A cosine centre is a direction, so it shrinks to its rows' mean."""
    solution, metric = state.solution, state.solution.centers.metric
    centers = metric.restore(solution.centers.points)
    if not metric.cosine:
        return centers
    if (coreset := coreset_of(masked(state).summary)) is not None:
        rows = coreset.rows()
        X, weight = metric.prepare(rows.X), rows.weight
    else:
        sketch = sketch_of(state)._rows
        parts = sketch.micro.gaussians() if sketch.micro else recovery_of(state).mixture
        U = parts.means if sketch.micro else sketch.map.lift(parts.means)
        X, weight = sketch.map.metric.restore(U), parts.weights
    labels = solution.centers.labels(X)
    mass = np.bincount(labels, weight, len(centers))
    along = np.bincount(labels, weight * np.einsum("ij,ij->i", X, centers[labels]), len(centers))
    usual = np.full(len(centers), along.sum() / mass.sum())
    return centers * np.divide(along, mass, out=usual, where=mass > 0)[:, None]


def _names(state: State) -> list[str]:
    names = encoded_names(state.setup.encoding, state.setup.grid)
    return [name if isinstance(name, str) else f"column {name}" for name in names]


def _view(
    centers: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray,
    names: list[str],
    columns: Sequence[int | str] | None,
) -> tuple[np.ndarray, list[str]]:
    """The matrix that takes rows to the plot's axes, and their labels."""
    d = centers.shape[1]
    if columns is None and d > 2:
        mean = np.average(centers, axis=0, weights=weights)
        spread = (centers - mean) / scale * np.sqrt(weights)[:, None]
        padded = np.vstack([spread, np.zeros(d)])  # one centre still gives two directions
        directions = np.linalg.svd(padded, full_matrices=False)[2][:2]
        leading = [[names[i] for i in np.argsort(-np.abs(one))[:2]] for one in directions]
        labels = [
            f"{o} direction, led by {' and '.join(n)}"
            for o, n in zip(("first", "second"), leading, strict=True)
        ]
        return (directions / scale).T, labels
    wanted = (
        range(d) if columns is None else [columns] if isinstance(columns, str | int) else columns
    )
    known: dict[object, int] = {key: i for i, name in enumerate(names) for key in (name, i)}
    if not 1 <= len(wanted) <= 2 or any(column not in known for column in wanted):
        raise ValueError(
            f"columns must be one or two of {names[:20]}, or positions; got {columns!r}."
        )
    chosen = [known[column] for column in wanted]
    return 1.0 * (np.arange(d)[:, None] == chosen), [names[i] for i in chosen]


def _grids(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray, spots: np.ndarray
) -> list[np.ndarray]:
    """Points along each axis that cover the centres and all but the lightest components."""
    solid = weights >= 0.02 * weights.mean()
    reach = 3 * np.sqrt(np.einsum("kii->ki", covariances[solid]))
    corners = np.vstack([means[solid] - reach, means[solid] + reach, spots])
    low, high = corners.min(axis=0), corners.max(axis=0)
    margin = np.where(high > low, 0.03 * (high - low), 1.0)
    return list(np.linspace(low - margin, high + margin, _GRID).T)

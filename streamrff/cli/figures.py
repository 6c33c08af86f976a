"""--plot: the picture that suits each result."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from streamrff.cli.inputs import storage
from streamrff.cli.options import Options
from streamrff.cli.writers import ending
from streamrff.inputs.files import File
from streamrff.storage.atomic import replacing

Panel = Callable[[Any], Any]  # a function of its axes

_ACROSS, _MOST_MAPS = 3, 6
# A map of more cells than this a side is thinned.
_MAP_SIDE = 1024


def draw(options: Options, panels: Sequence[Panel], *, wide: bool = False) -> None:
    """``wide`` panels, such as maps, go one below the other."""
    if options.plot is None:
        return
    across = 1 if wide else 2 if len(panels) == 4 else min(len(panels), _ACROSS)
    down = math.ceil(len(panels) / across)
    size = (9, 2.4 * down + 0.8) if wide else (5.5 * across, 4.4 * down)
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    for place, panel in enumerate(panels, start=1):
        panel(figure.add_subplot(down, across, place))
    file = File.at(options.plot, storage(options, options.plot))
    with replacing(file.fs, file.path) as path, file.fs.open(path, "wb") as stream:
        figure.savefig(stream, format=ending(file), dpi=110)


def draw_result(options: Options, *results: Any, data: Any = None) -> None:
    """With the ``data`` of a model whose rows are a field's cells, its output is mapped too."""
    if options.plot is not None:
        maps = [panel for result in results for panel in _field_panels(result, data)]
        draw(options, maps or [p for result in results for p in _panels(result)], wide=bool(maps))


def output_maps(model: Any, data: Any) -> list[Panel]:
    """Of a model's output for labelled data, in the first slice of any further dimensions."""
    from streamrff.plots.maps import draw_map

    grid = model._setup.grid
    if grid is None or not hasattr(data, "dims"):
        return []
    cells = {dim for variable in grid.variables for dim in variable.dims}
    samples = [dim for dim in grid.sample_dims if dim in data.dims and dim not in cells]
    if grid.target is not None and len(grid.target.variables[0].dims) > 1:
        data = data.isel({dim: slice(1) for dim in samples})
    elif len(samples) < 2:
        return []
    else:
        steps = {dim: slice(None, None, 1 + data.sizes[dim] // _MAP_SIDE) for dim in samples[-2:]}
        data = data.isel({dim: slice(1) for dim in samples} | steps)
    if not hasattr(model, "predict"):
        scores = model.transform(data)
        return _maps(scores.transpose(scores.dims[-1], ...)[:_MOST_MAPS].compute(), [])
    output = model.predict(data)
    if grid.target is not None:
        output = output.transpose(*samples, ...)
    field, where = _first_slice(output.transpose(*["target"] * ("target" in output.dims), ...))
    labels = not hasattr(model, "predict_interval")
    return [partial(draw_map, field.compute(), title=f"{output.name}{where}", labels=labels)]


def _field_panels(result: Any, data: Any) -> list[Panel]:
    import streamrff
    from streamrff.plots.maps import draw_series

    if not hasattr(result, "_solved") or (grid := result._setup.grid) is None:
        return []
    is_kmeans = isinstance(result, streamrff.CompressiveKMeans)
    panels = output_maps(result, data)
    if not (grid.has_cells and (is_kmeans or isinstance(result, streamrff.KernelPCA))):
        return panels
    name = max(grid.variables, key=lambda variable: variable.size).name
    if not is_kmeans and result._solved().solution.patterns is None:
        return panels
    patterns = result.patterns()[name] if grid.is_dataset else result.patterns()
    if patterns.ndim == 2:
        return [*panels, partial(draw_series, patterns)]
    if is_kmeans:
        mean = patterns.weighted(patterns.cluster.copy(data=result.weights_)).mean("cluster")
        patterns = patterns.copy(data=(patterns - mean).values)
        notes = [f", {share:.0%} of the rows, less the mean" for share in result.weights_]
    else:
        shares = _field_shares(result, patterns[:_MOST_MAPS], name)
        notes = [f", {share:.0%} of the field's variance" for share in shares]
    return panels + _maps(patterns[:_MOST_MAPS], notes)


def _field_shares(pca: Any, patterns: Any, name: str) -> list[float]:
    """Of the variable's variance, with its cells weighed as in the fit, what each map explains."""
    import numpy as np

    from streamrff.models.prediction import on_columns

    state = pca._solved()
    moments, scale = state.summary.moments, state.design.features.scaling.scale
    rows = np.stack([moments.squares / moments.degrees_of_freedom, scale**-2.0])
    both = on_columns(state, rows, "_kind")
    variance, weight = both[name] if state.setup.grid.is_dataset else both
    variance, weight = (part.drop_vars("_kind") for part in (variance, weight))
    whole = float((weight * variance).sum()) or 1.0
    return [float((weight * pattern**2).sum()) / whole for pattern in patterns]


def _maps(fields: Any, notes: list[str]) -> list[Panel]:
    """One for each entry of the first dimension, on one scale about 0."""
    from streamrff.plots.maps import draw_map

    limit, panels = float(abs(fields).quantile(0.995)), []
    for i, (field, where) in enumerate(map(_first_slice, fields)):
        title = f"{fields.dims[0]} {i}{notes[i] if notes else ''}{where}"
        panels.append(partial(draw_map, field, title=title, limit=limit))
    return list(panels)


def _first_slice(field: Any) -> tuple[Any, str]:
    """The last two dimensions, and words for where they were cut."""
    cut = field.dims[:-2]
    where = "".join(f", {dim} {str(field[dim].values[0])[:19]}" for dim in cut)
    return field.isel(dict.fromkeys(cut, 0)), where


def _panels(result: Any) -> list[Panel]:
    import streamrff
    from streamrff import plots

    functions: list[Any] = [plots.clusters]
    if isinstance(result, streamrff.Sketch):
        if result.n_samples < 1:
            raise ValueError("This sketch has no rows, so it has no plot. Leave out --plot.")
        k = min(result.max_clusters, result.n_samples)
        result = streamrff.CompressiveKMeans("auto", max_clusters=k, random_state=0).fit(result)
    if isinstance(result, streamrff.KernelPCA):
        functions = [plots.spectrum]
    elif isinstance(result, streamrff.KernelRidge | streamrff.KernelRidgeClassifier):
        functions = [plots.importance]
    elif isinstance(result, streamrff.FourierFeatures):
        raise ValueError("A feature map has no plot. Leave out --plot.")
    elif getattr(result, "cluster_choice_", None) is not None:
        functions.append(plots.cluster_choice)
    return [lambda ax, plot=plot: plot(result, ax=ax) for plot in functions]  # type: ignore[misc]

"""--plot: the picture that suits each result."""

import io
import os
from collections.abc import Callable, Sequence
from typing import Any

from streamrff.cli.options import Shared
from streamrff.cli.running import guard_output, storage
from streamrff.inputs.files import File

_ENDINGS = (".png", ".svg", ".pdf", ".jpg")


def guard_plot(options: Shared, inputs: Sequence[str | None]) -> None:
    if options.plot is None:
        return
    if not options.plot.lower().endswith(_ENDINGS):
        raise ValueError(
            f"--plot needs a file that ends in {', '.join(_ENDINGS)}; got {options.plot}."
        )
    guard_output(options, options.plot, inputs)
    _pyplot()


def draw(options: Shared, panels: Sequence[Callable[[Any], Any]]) -> None:
    """Each panel is a function of its axes."""
    if options.plot is None:
        return
    figure, axes = _pyplot().subplots(
        1, len(panels), figsize=(5.5 * len(panels), 4.4), layout="constrained", squeeze=False
    )
    for panel, ax in zip(panels, axes[0], strict=True):
        panel(ax)
    picture = io.BytesIO()
    figure.savefig(picture, format=options.plot.rpartition(".")[2].lower(), dpi=110)
    file = File.at(options.plot, storage(options, options.plot))
    if file.is_local:
        os.makedirs(os.path.dirname(file.path), exist_ok=True)
    file.fs.pipe_file(file.path, picture.getvalue())


def draw_result(options: Shared, *results: Any) -> None:
    if options.plot is not None:
        draw(options, [panel for result in results for panel in _panels(result)])


def _panels(result: Any) -> list[Callable[[Any], Any]]:
    import streamrff
    from streamrff import plots

    functions: list[Any] = [plots.clusters]
    if isinstance(result, streamrff.Sketch):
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


def _pyplot() -> Any:
    from streamrff.plots.canvas import pyplot

    plt = pyplot()
    plt.switch_backend("Agg")
    return plt

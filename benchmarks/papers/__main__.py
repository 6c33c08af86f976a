"""Redraw the figures of docs/theory.md."""

import argparse
import io
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.papers import pca, ridge, sketching

FIGURES = {
    "ridge-features": ridge.risk_and_spectral_error,
    "ridge-leverage": ridge.leverage_and_densities,
    "sketch-tails": sketching.tails_of_psi,
    "sketch-variance": sketching.variance_against_components,
    "sketch-weights": sketching.second_moment_against_weights,
    "sketch-rip": sketching.rip_against_size,
    "pca-features": pca.errors_against_features,
}
STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.markersize": 3,
    "figure.constrained_layout.use": True,
}


def save(figure: Figure, path: Path) -> None:
    """Write a palette PNG, a third of the size of a true-colour one."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    image = Image.open(buffer).convert("RGB").quantize(128, method=Image.Quantize.MAXCOVERAGE)
    image.save(path, optimize=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(FIGURES)}; all by default")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[2] / "docs" / "figures")
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the code")
    options = parser.parse_args(arguments)
    if unknown := sorted(set(options.names) - set(FIGURES)):
        parser.error(f"no figure is named {', '.join(unknown)}; choose from {', '.join(FIGURES)}")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.names or FIGURES:
        path = options.out / f"{name}.png"
        with matplotlib.rc_context(STYLE):
            save(FIGURES[name](options.quick), path)
        print(path)


if __name__ == "__main__":
    main()

"""What the figures share."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike


def band(ax: Axes, x: ArrayLike, draws: ArrayLike, label: str, color: str, line: str = "-") -> None:
    """The median over draws (the last axis), with the quartiles shaded."""
    low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=-1, method="nearest")
    ax.plot(x, middle, line, marker="o", color=color, label=label)
    ax.fill_between(x, low, high, color=color, alpha=0.15, linewidth=0)

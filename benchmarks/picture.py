"""Draws the README's picture: python -m benchmarks.picture"""

import matplotlib.pyplot as plt
import numpy as np

import streamrff as sr
from benchmarks.harness import ROOT


def main() -> None:
    rng, n = np.random.default_rng(3), 1_000_000
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")

    angle = 2.4 * np.arange(12)
    centers = 6 * np.sqrt(np.arange(1, 13))[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    which = rng.choice(12, n, p=rng.dirichlet(np.full(12, 3.0)))
    X = centers[which] + rng.uniform(0.7, 1.8, (12, 2))[which] * rng.normal(size=(n, 2))
    sketch = sr.sketch(X, max_clusters=12, random_state=0)
    sr.plots.clusters(sr.CompressiveKMeans(12, random_state=0).fit(sketch), ax=left)
    left.set_title(f"Clusters from a sketch of {sketch.n_frequencies} numbers")

    x = rng.uniform(0, 1, (n, 1))
    y = np.sin(14 * x[:, 0] ** 2) * (1.2 - x[:, 0]) + 0.2 * rng.normal(size=n)
    line = np.linspace(0, 1, 400)
    ridge = sr.KernelRidge(n_features=256, random_state=0).fit(x, y)
    mean, std = ridge.predict(line[:, None], return_std=True)
    middle.scatter(x[:1500], y[:1500], s=3, color="0.6")
    middle.fill_between(line, mean - 1.96 * std, mean + 1.96 * std, alpha=0.25)
    middle.plot(line, mean)
    middle.set_title("Self-tuned ridge, with 95% intervals")

    turn = rng.uniform(0, 3.5 * np.pi, n)
    spiral = (1 + turn)[:, None] * np.c_[np.cos(turn), np.sin(turn)] + 0.5 * rng.normal(size=(n, 2))
    pca = sr.KernelPCA(2, bandwidth=3.0, n_features=512, random_state=0).fit(spiral)
    shown = spiral[:5000]
    right.scatter(*shown.T, c=pca.transform(shown)[:, 0], s=4, cmap="coolwarm")
    right.set_title("The first kernel principal component")

    for ax in (left, middle, right):
        ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
    figure.savefig(ROOT / "docs" / "figures" / "overview.png", dpi=100)


if __name__ == "__main__":
    main()

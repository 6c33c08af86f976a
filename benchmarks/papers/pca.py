"""Sriperumbudur and Sterge's two reconstruction errors, for both kinds of eigenvalue decay."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from benchmarks.papers.drawing import band
from streamrff import Gaussian, Matern, theory
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling

N_COMPONENTS = 3


def errors_against_features(quick: bool) -> Figure:
    n, sizes, seeds = (100, [8, 64], 1) if quick else (600, 4 * 3 ** np.arange(8), 7)
    rng = np.random.default_rng(0)
    problems = (
        ("Matern 1/2, uniform rows", Matern(0.3, nu=0.5), rng.uniform(size=(2, n, 1))),
        ("Gaussian, normal rows", Gaussian(0.5), rng.normal(size=(2, n, 1))),
    )
    figure = Figure((8.5, 3.5))
    for ax, (title, kernel, (X, X_test)) in zip(figure.subplots(1, 2), problems, strict=True):
        errors = partial(theory.reconstruction_errors, X, X_test, kernel=kernel)
        results = np.empty((2, len(sizes), seeds))
        for i, seed in np.ndindex(len(sizes), seeds):
            z = draw_features(kernel, Scaling.identity(1), 2 * sizes[i], "iid", rng)
            found = errors(n_components=N_COMPONENTS, features=(z(X), z(X_test)))
            results[:, i, seed] = found.reconstruct_embed, found.embed_reconstruct
        exact = errors(n_components=N_COMPONENTS)
        band(ax, sizes, results[0], "reconstruct, then embed", "C0")
        band(ax, sizes, results[1], "embed, then reconstruct", "C1")
        ax.axhline(exact.reconstruct_embed, color="C0", linestyle="--")
        ax.axhline(exact.embed_reconstruct, color="C1", linestyle="--")
        ax.plot([], [], "k--", label="exact kernel PCA")
        ax.axhline(exact.optimum, color="k", linewidth=0.8, label="optimum $T$")
        ax.axvline(1 / exact.optimum, color="0.5", linestyle=":", label="$m = 1/T$")
        spectrum = theory.exact_kernel_pca(kernel(X), n_components=1).eigenvalues[:20]
        needed = theory.pca_features_needed(spectrum, n_components=N_COMPONENTS, kappa=1.0)
        title += f"\n{needed.decay} decay at rate {needed.rate:.2f}; proved at {needed.proved:.0e}"
        ax.set(xscale="log", yscale="log", xlabel="frequencies $m$", title=title)
    figure.axes[0].set_ylabel(f"error with {N_COMPONENTS} components")
    figure.axes[1].legend()
    return figure

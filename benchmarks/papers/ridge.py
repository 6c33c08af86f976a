"""Avron et al.'s test problem: a wiggly function on 400 evenly spaced points."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.papers.drawing import band
from streamrff import Gaussian, theory
from streamrff.core.blocks import Pilot
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling

SIGMA, ALPHA, NOISE, N = 0.0280443, 0.00618936, 0.3, 400
KERNEL = Gaussian(SIGMA)
X = np.linspace(-5 / (2 * np.pi), 5 / (2 * np.pi), N)[:, None]
F = np.sin(6 * X[:, 0]) + np.sin(60 * np.exp(X[:, 0]))
SAMPLINGS = {"iid": "classic", "box": "modified", "leverage": "leverage"}


def features(sampling: str, n_frequencies: int, seed: int) -> np.ndarray:
    pilot = Pilot(X, None, np.ones(N), N, N, True, True, np.zeros(1, bool), None, 2**30)
    rng = np.random.default_rng(seed)
    scaling = Scaling.identity(1)
    return draw_features(
        KERNEL, scaling, 2 * n_frequencies, sampling, rng, pilot=pilot, alpha=ALPHA
    )(X)


def risk_and_spectral_error(quick: bool) -> Figure:
    sizes, seeds = ([50, 200], 1) if quick else ([20, 30, 45, 70, 100, 200, 400, 1000, 3000], 7)
    K = KERNEL(X)
    figure = Figure((8.5, 3.3))
    left, right = figure.subplots(1, 2)
    for color, (sampling, name) in zip(("C0", "C1", "C2"), SAMPLINGS.items(), strict=True):
        results = np.empty((3, len(sizes), seeds))
        for i, seed in np.ndindex(len(sizes), seeds):
            Z = features(sampling, sizes[i], seed)
            risk = theory.ridge_risk(K, F, alpha=ALPHA, noise=NOISE, Z=Z)
            results[:, i, seed] = risk.risk, risk.bound, theory.spectral_error(K, Z, alpha=ALPHA)
        band(left, sizes, results[0], f'{name} (sampling="{sampling}")', color)
        left.plot(sizes, np.median(results[1], axis=1), ":", color=color)
        band(right, sizes, results[2], name, color)
    exact = theory.ridge_risk(K, F, alpha=ALPHA, noise=NOISE).risk
    left.plot([], [], "k:", label="Lemma 2, where $\\Delta < 1$")
    left.axhline(exact, color="k", linewidth=0.8, label=f"exact ridge, {exact:.4f}")
    left.set(xscale="log", yscale="log", xlabel="frequencies", title="Risk", ylim=(0.012, 3))
    left.legend()
    needed = theory.ridge_features_needed(K, alpha=ALPHA)
    right.axhline(0.5, color="k", linewidth=0.8)
    right.plot(needed.leverage, 0.5, "*", color="C2", markersize=9, label="Lemma 6, leverage")
    right.set(xscale="log", yscale="log", xlabel="frequencies", title="Spectral error $\\Delta$")
    right.legend()
    return figure


def leverage_and_densities(quick: bool) -> Figure:
    t = np.linspace(-7, 7, 101 if quick else 701)  # frequency times bandwidth
    W = t[:, None] / SIGMA
    tau = theory.leverage(X, W, kernel=KERNEL, alpha=ALPHA) / SIGMA
    s = theory.statistical_dimension(KERNEL(X), alpha=ALPHA)
    classic = KERNEL.density(W) / SIGMA
    modified = 0.95 * (np.abs(t) <= 4) / 8 + 0.05 * classic
    figure = Figure((8.5, 3.3))
    linear, logarithmic = figure.subplots(1, 2)
    for ax in (linear, logarithmic):
        ax.plot(t, tau / s, "k", label="leverage / $s$")
        ax.plot(t, classic, label="classic density")
        ax.plot(t, modified, label="modified density")
        ax.set(xlabel="frequency \N{MULTIPLICATION SIGN} bandwidth")
    bounds = classic / s * N / (N + ALPHA), classic / s * N / ALPHA
    logarithmic.fill_between(t, *bounds, color="0.92", label="allowed by Proposition 4")
    linear.set_title(f"The leverage integrates to {np.trapezoid(tau, t):.2f}; $s$ = {s:.2f}")
    linear.legend()
    logarithmic.set(yscale="log", ylim=(1e-9, 1e3), title="The same, on a log scale")
    logarithmic.legend(loc="lower center")
    return figure

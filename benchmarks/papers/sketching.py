"""Belhadji and Gribonval's Figures 1 to 3, and the RIP constant of drawn operators."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.papers.drawing import band
from streamrff import theory


def tails_of_psi(quick: bool) -> Figure:
    """Figure 1: psi(w) = exp(-|w|^2) (1 + 2 / s^2)^(d/2) for w ~ N(0, I / s^2)."""
    s, n, rng = 3.0, 10_000 if quick else 2_000_000, np.random.default_rng(0)
    figure = Figure((8.5, 5))
    for (top, bottom), d in zip(figure.subplots(2, 2).T, (5, 100), strict=True):
        largest = (1 + 2 / s**2) ** (d / 2)
        psi = np.sort(largest * np.exp(-rng.chisquare(d, n) / s**2))
        square = (1 + 4 / s**4 / (1 + 4 / s**2)) ** (d / 2)  # E psi^2, the paper's bound on V
        eps = np.linspace(0, 0.7 if d == 5 else 60, 300)
        tail = 1 - np.searchsorted(psi, 1 + eps) / n
        top.hist(psi, np.linspace(0, 1 + eps[-1], 70), density=True, log=d > 5)
        top.set(title=f"s = 3, d = {d}", xlabel="$\\psi$", ylabel="density")
        bottom.plot(eps, np.where(tail > 0, tail, np.nan), "k", label="measured")
        variance = square - 1
        for scale, name in ((largest, "Bernstein"), (np.sqrt(variance), "conjectured")):
            bottom.plot(eps, np.exp(-(eps**2) / (2 * (variance + scale * eps))), label=name)
        bottom.set(yscale="log", xlabel="$\\epsilon$", ylabel="$P(\\psi - 1 \\geq \\epsilon)$")
        bottom.legend()
    return figure


def variance_against_components(quick: bool) -> Figure:
    """Figure 2. The m terms are independent, so m Var |A v|^2 is the variance of one of them."""
    n, rng = 2_000 if quick else 200_000, np.random.default_rng(0)
    counts = np.array([1, 2, 4, 6, 8, 12, 16, 20, 25, 30])
    gap = 2 * theory.coherence(1, n_components=30, bandwidth=1).separation_needed
    sparse, mixtures = [], []
    for k in counts:
        sparse.append(np.var((rng.standard_normal((n, k)) @ np.full(k, k**-0.5)) ** 2))
        means, u = gap * np.arange(2 * k), np.ones(k)  # equation 106
        norm = theory.mixture_mmd((u, means[::2]), (u, means[1::2]), bandwidth=1.0)
        waves = np.exp(1j * rng.standard_normal((n, 1)) * means)
        mixtures.append(np.var(np.abs(waves @ np.tile([1 / k, -1 / k], k) / norm) ** 2))
    figure = Figure((8.5, 3))
    left, right = figure.subplots(1, 2, sharey=True)
    left.plot(counts, sparse, "o-", label="measured")
    left.set(title="Gaussian matrix, k-sparse vector", ylabel="$m$ Var $\\|Ax\\|^2$", xlabel="k")
    right.plot(counts, mixtures, "o-", label="measured")
    right.plot(counts, 4 * counts / 3 - 1, "k:", label="Theorem 6 as coherence vanishes: 4k/3 - 1")
    right.plot(counts, counts / 7 - 1, "k--", label="equation 109: k/7 - 1")
    right.set(title="Fourier sketch, two mixtures of k Diracs", xlabel="k")
    right.legend()
    return figure


def second_moment_against_weights(quick: bool) -> Figure:
    """Figure 3, on the line with bandwidth 1, by quadrature."""
    omega = np.linspace(0, 9, 500 if quick else 9000)
    mass = np.exp(-(omega**2) / 2)
    mass[0] /= 2
    mass /= mass.sum()
    y = np.linspace(0, 6, 200)
    choices = {
        "$w_1 = 1$": np.ones_like(omega),
        "$w_2 \\propto 1 / (1 + |\\omega|)$": 1 / (1 + omega),
        "$w_3 \\propto (\\omega^4 + 1) / (\\omega^6 + 1)$": (omega**4 + 1) / (omega**6 + 1),
    }
    figure = Figure((8.5, 3))
    left, right = figure.subplots(1, 2)
    for name, w in choices.items():
        w = w / np.sqrt(mass @ w**2)  # equation 29
        left.plot(y, np.cos(y[:, None] * omega) ** 2 @ (mass / w**2))
        right.plot(omega, w, label=name)
    left.axhline(0.25, color="k", linestyle="--", label="Proposition 7: 1/4")
    left.set(xlabel="$|y|$", title="$E\\,\\psi_{mm}^2(y)$", ylim=(0, None))
    left.legend()
    right.set(xlabel="$|\\omega|$", title="The weights", xlim=(0, 5))
    right.legend()
    return figure


def growing_weights(m: int, d: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies from w^2 N(0, I), and w, which grows as 1 + |omega|^2 / d (condition 43)."""
    # Multiplying a chi-squared density by t or t^2 adds 2 or 4 degrees of freedom.
    shares = np.array([1, 2, 1 + 2 / d])
    squares = rng.chisquare(d + 2 * rng.choice(3, m, p=shares / shares.sum()))
    W = rng.standard_normal((m, d))
    W *= (np.sqrt(squares) / np.linalg.norm(W, axis=1))[:, None]
    return W, (1 + squares / d) / np.sqrt(shares.sum())


def rip_against_size(quick: bool) -> Figure:
    sizes, seeds = ([32, 128], 1) if quick else ([32, 128, 512, 2048, 8192], 3)
    k, d, figure = 3, 2, Figure((8.5, 3.3))
    for ax, covariance in zip(figure.subplots(1, 2, sharey=True), (None, 1.0), strict=True):
        family = "diracs" if covariance is None else "gaussians"
        eps = theory.coherence(1, n_components=k, bandwidth=1, family=family).separation_needed
        for color, name in (("C0", "flat"), ("C1", "weighted")):
            results = np.empty((2, len(sizes), seeds))
            for i, seed in np.ndindex(len(sizes), seeds):
                rng = np.random.default_rng(seed)
                W, w = rng.standard_normal((sizes[i], d)), None
                if name == "weighted":
                    W, w = growing_weights(sizes[i], d, rng)
                found = theory.rip_constant(
                    W,
                    n_components=k,
                    bandwidth=1.0,
                    separation=eps,
                    radius=3 * eps,
                    covariance=covariance,
                    weights=w,
                    n_trials=400,
                    random_state=rng,
                )
                results[:, i, seed] = found.measured, found.bound
            band(ax, sizes, results[0], f"{name}, measured", color)
            band(ax, sizes, results[1], f"{name}, equation 51", color, "--")
        proved = theory.sketch_size(k, d, bandwidth=1.0, diameter=6 * eps, family=family)
        title = f"{family.capitalize()}: $\\delta \\leq 0.9$ proved at {proved.n_frequencies:.0e}"
        ax.axhline(1, color="k", linewidth=0.8)
        ax.set(xscale="log", yscale="log", xlabel="frequencies", title=title)
    figure.axes[0].set_ylabel("RIP constant $\\delta$")
    figure.axes[1].legend(loc="lower left")
    return figure

"""Kernel PCA: speed and memory, agreement with the exact method, and denoising."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import numpy as np
from sklearn.base import clone

import streamrff as sr
from benchmarks.harness import Report, benchmark, measure, shared_data, target

BANDWIDTH = 4.0
CONTENDERS = {
    "streamrff": ("float64", None),
    "scikit-learn, float64": ("float64", "covariance_eigh"),
    "scikit-learn, float64, randomized": ("float64", "randomized"),
    "scikit-learn, float32": ("float32", "covariance_eigh"),
    "scikit-learn, float32, randomized": ("float32", "randomized"),
}


def _rows(n_rows: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(n_rows, 16)) * np.geomspace(2, 0.2, 16)


def _timed_fit(name: str, n_rows: int, n_features: int) -> tuple[float, float, np.ndarray]:
    """Seconds, peak megabytes, and the scores of the first rows."""
    from sklearn.decomposition import PCA
    from sklearn.kernel_approximation import RBFSampler
    from sklearn.pipeline import make_pipeline

    dtype, solver = CONTENDERS[name]

    def model(size: int) -> Any:
        if solver is None:
            return sr.KernelPCA(10, bandwidth=BANDWIDTH, n_features=size, random_state=0)
        sampler = RBFSampler(gamma=0.5 / BANDWIDTH**2, n_components=size, random_state=0)
        return make_pipeline(sampler, PCA(10, svd_solver=solver, random_state=0))

    X = _rows(n_rows).astype(dtype)
    model(64).fit(X[:5000])
    fit = measure(lambda: model(n_features).fit(X))
    return fit.seconds, fit.peak_mb, fit.result.transform(X[:2000])


def _exact_variances(X: np.ndarray, bandwidth: float) -> np.ndarray:
    from sklearn.decomposition import KernelPCA

    exact = KernelPCA(10, kernel="rbf", gamma=0.5 / bandwidth**2, eigen_solver="arpack")
    return exact.set_params(random_state=0).fit(X).eigenvalues_ / (len(X) - 1)


@benchmark
def pca_speed(quick: bool) -> Report:
    n_rows, n_features = (10_000, 256) if quick else (200_000, 2048)
    rows = {}
    for name in CONTENDERS:
        # A fresh process each, so that none reuses memory that another has freed.
        spawn = multiprocessing.get_context("spawn")
        with ThreadPoolExecutor(1) if quick else ProcessPoolExecutor(1, spawn) as pool:
            seconds, peak, scores = pool.submit(_timed_fit, name, n_rows, n_features).result()
        if not rows:
            exact = _exact_variances(_rows(n_rows)[:2000], BANDWIDTH)
        found = np.linalg.eigvalsh(np.cov(scores.T))[::-1]
        rows[name] = {
            "method": name,
            "seconds": seconds,
            "peak MB": peak,
            "largest error in a variance, %": 100 * float(np.abs(found / exact - 1).max()),
        }
    ours, *peers = rows.values()
    double = min(peers[:2], key=lambda row: row["seconds"])
    single = min(peers[2:], key=lambda row: row["seconds"])
    return Report(
        "Kernel PCA: speed and memory",
        f"{n_rows:,} rows of 16 columns in memory, {n_features:,} features, 10 components, one "
        "bandwidth. The peer is `RBFSampler` + `PCA`, with the covariance solver and with the "
        "randomized one; ratios use the faster. The error compares the variances of the first "
        "2,000 rows' scores with exact kernel PCA of those rows.",
        list(rows.values()),
        [
            target("Speed-up over float64", double["seconds"] / ours["seconds"], at_least=3),
            target("Share of its memory", ours["peak MB"] / double["peak MB"], at_most=0.2),
            f"Speed-up over float32: **{single['seconds'] / ours['seconds']:.3g}**.",
        ],
    )


@benchmark
def pca_subspace(quick: bool) -> Report:
    n_rows, n_features = (100_000, 256) if quick else (20_000_000, 2048)
    X = np.random.default_rng(0).standard_normal((n_rows, 8), np.float32)
    fits = {}
    for solver in ("subspace" if quick else "auto", "direct"):
        model = sr.KernelPCA(10, n_features=n_features, solver=solver, random_state=0)
        clone(model).set_params(n_features=64, solver="subspace").fit(X[:20_000])  # compiles
        fits[solver] = measure(lambda model=model: model.fit(X))
    ours, exact = fits.values()
    error = 100 * np.abs(ours.result.explained_variance_ / exact.result.explained_variance_ - 1)
    rows = [
        {"solver": name, "used": fit.result.solver_, "passes": fit.result.n_passes_}
        | {"seconds": fit.seconds, "peak MB": fit.peak_mb}
        for name, fit in fits.items()
    ]
    return Report(
        "Kernel PCA: the subspace solver",
        f"10 components of {n_rows:,} rows of 8 normal columns in memory, with {n_features:,} "
        "features. The time includes the pilot, the sample and the solve. The columns have one "
        "spread, so the tenth component is one of 36 with nearly equal variances, and the solver "
        "must carry them all. Unequal spreads need fewer axes.",
        rows,
        [
            target("Speed-up over direct", exact.seconds / ours.seconds, at_least=6),
            target("Passes", ours.result.n_passes_, at_most=1),
            target("Largest error in a variance, %", float(error.max()), at_most=0.02),
        ],
    )


@benchmark
def pca_images(quick: bool) -> Report:
    from sklearn.decomposition import PCA
    from sklearn.kernel_approximation import RBFSampler

    n_rows, n_features, seeds = (1000, 1024, 1) if quick else (5000, 8192, 5)
    images = np.load(shared_data("fashion_mnist_10k.npz"))["images"][:n_rows]
    X, rows = images.reshape(n_rows, -1).astype(np.float32), []
    for seed in range(seeds):
        model = sr.KernelPCA(10, n_features=n_features, random_state=seed).fit(X)
        if not rows:  # the pilot holds every row, so the bandwidth is the same for all seeds
            bandwidth = model.bandwidth_
            exact = _exact_variances(X.astype(np.float64), bandwidth)
        assert model.bandwidth_ == bandwidth
        sampler = RBFSampler(gamma=0.5 / bandwidth**2, n_components=n_features, random_state=seed)
        peer = PCA(10, svd_solver="randomized", random_state=0).fit(sampler.fit_transform(X))
        ours, theirs = (
            100 * float(np.abs(fitted.explained_variance_ / exact - 1).max())
            for fitted in (model, peer)
        )
        rows.append({"seed": seed, "streamrff, %": ours, "RBFSampler + PCA, %": theirs})
    return Report(
        "Kernel PCA: agreement with the exact method",
        f"The largest relative error among the top 10 eigenvalues, on {n_rows:,} Fashion-MNIST "
        f"images with {n_features:,} features, the default sampling and the default bandwidth.",
        rows,
        [target("Worst seed, %", max(row["streamrff, %"] for row in rows), at_most=3)],
    )


@benchmark
def pca_denoising(quick: bool) -> Report:
    from sklearn.decomposition import PCA, KernelPCA

    n_rows, rng, rows = 200 if quick else 2000, np.random.default_rng(0), []
    for name, harmonics, noise in (("circle", 1, 0.1), ("knot in 6 dimensions", 3, 0.15)):
        t = rng.uniform(0, 2 * np.pi, (3, n_rows, 1))
        j = np.arange(1, harmonics + 1)
        clean = np.concatenate([np.cos(j * t), np.sin(j * t)], axis=2) / np.sqrt(np.tile(j, 2))
        noisy = clean + noise * rng.normal(size=clean.shape)
        d, widths = 2 * harmonics, (0.7, 1.0, 2.0)
        candidates = {
            "linear PCA": [PCA(k) for k in range(1, d + 1)],
            "streamrff, default bandwidth": [
                sr.KernelPCA(d, fit_inverse_transform=True, random_state=0)
            ],
            "streamrff": [
                sr.KernelPCA(d, bandwidth=width, fit_inverse_transform=True, random_state=0)
                for width in widths
            ],
            "scikit-learn's KernelPCA": [
                KernelPCA(
                    d,
                    kernel="rbf",
                    gamma=0.5 / width**2,
                    alpha=alpha,
                    random_state=0,
                    fit_inverse_transform=True,
                )
                for width in widths
                for alpha in (0.01, 1.0)
            ],
        }
        row: dict[str, Any] = {"manifold": name}
        for method, models in candidates.items():
            errors = []
            for model in models:
                model.fit(noisy[0])
                rebuilt = np.array([model.inverse_transform(model.transform(X)) for X in noisy[1:]])
                errors.append(np.mean((rebuilt - clean[1:]) ** 2, axis=(1, 2)) / noise**2)
            row[method] = float(min(errors, key=lambda pair: pair[0])[1])
        rows.append(row)
    worst = max(row["streamrff, default bandwidth"] / row["linear PCA"] for row in rows)
    return Report(
        "Kernel PCA: denoising",
        f"The squared error left after `inverse_transform`, as a share of the noise, on {n_rows:,} "
        "new rows. Linear PCA's component count, the bandwidths and scikit-learn's penalty are "
        "chosen on separate clean rows. The kernel methods keep as many components as columns.",
        rows,
        [target("Default bandwidth against linear PCA, at worst", worst, at_most=1)],
    )

"""Kernel PCA beside scikit-learn's random features, and the exact method."""

from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.decomposition import PCA, KernelPCA
from sklearn.kernel_approximation import RBFSampler
from sklearn.pipeline import make_pipeline

import streamrff as sr
from benchmarks.harness import Options, Report, measure, require, target

_BANDWIDTH, _GAMMA = 4.0, 1 / 32


def pca_speed(options: Options) -> Report:
    n_rows, n_features = (6000, 128) if options.quick else (200_000, 2048)
    X = np.random.default_rng(0).normal(size=(n_rows, 16)) * np.geomspace(2, 0.2, 16)
    some, rows = X[: n_rows // 100], []
    exact = KernelPCA(10, kernel="rbf", gamma=_GAMMA, random_state=0).fit(some)
    variances = exact.eigenvalues_ / (len(some) - 1)
    for name, make, own in (
        ("streamrff", _ours, X),
        ("scikit-learn, float32", _theirs, X.astype(np.float32)),
    ):
        make(64).fit(own[:5000])  # compiles
        fit = measure(partial(make(n_features).fit, own))
        found = np.linalg.eigvalsh(np.cov(fit.result.transform(own[: len(some)]).T))[::-1]
        row = {"method": name, "seconds": fit.seconds, "peak MB": fit.peak_mb}
        error = 100 * float(np.abs(found / variances - 1).max())
        rows.append(row | {"largest error in a variance, %": error})
    ours, theirs = rows
    return Report(rows, [target("Speed-up", theirs["seconds"] / ours["seconds"], at_least=1)])


def pca_wide(options: Options) -> Report:
    require("xeofs")
    import xarray as xr
    from xeofs.single import EOF

    rng, shape = np.random.default_rng(0), (60, *((30, 100) if options.quick else (180, 360)))
    maps = gaussian_filter(rng.normal(size=shape), (0, 6, 6)) * 20 / np.arange(1, 61)[:, None, None]
    values = np.tensordot(rng.normal(size=(60, 60)), maps, 1) + 0.2 * rng.normal(size=shape)
    dims = "time", "lat", "lon"
    field = xr.DataArray(values.astype("f4"), dict(zip(dims, map(range, shape), strict=True)), dims)
    X, rows = field.values.reshape(60, -1).astype(float), []

    def ours(kernel: str) -> Any:
        model = sr.KernelPCA(10, kernel=kernel, random_state=0).fit(field)
        model.patterns(), model.transform(field)
        return model.explained_variance_, model.kernel_

    def theirs() -> Any:
        return EOF(10, random_state=0).fit(field, "time").explained_variance().values, sr.Linear()

    fits = {
        "linear": partial(ours, "linear"),
        "Gaussian": partial(ours, "gaussian"),
        "xeofs": theirs,
    }
    for name, fit in fits.items():
        run = measure(fit, repeats=3)
        exact = KernelPCA(10, kernel="precomputed").fit(run.result[1](X)).eigenvalues_ / 59
        row = {"method": name, "seconds": run.seconds, "peak MB": run.peak_mb}
        rows.append(
            row | {"largest error in a variance, %": 100 * np.abs(run.result[0] / exact - 1).max()}
        )
    peak, ratio = max(row["peak MB"] for row in rows[:2]), rows[0]["seconds"] / rows[2]["seconds"]
    findings = [target("Peak MB", peak, at_most=1000), target("Time over xeofs'", ratio, at_most=1)]
    return Report(rows, findings)


def _ours(n_features: int) -> Any:
    return sr.KernelPCA(10, bandwidth=_BANDWIDTH, n_features=n_features, random_state=0)


def _theirs(n_features: int) -> Any:
    sampler = RBFSampler(gamma=_GAMMA, n_components=n_features, random_state=0)
    return make_pipeline(sampler, PCA(10, svd_solver="covariance_eigh"))

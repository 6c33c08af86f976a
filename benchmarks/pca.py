"""Kernel PCA beside scikit-learn's random features, and the exact method."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.decomposition import PCA, KernelPCA
from sklearn.kernel_approximation import RBFSampler
from sklearn.pipeline import make_pipeline

import streamrff as sr
from benchmarks.harness import Options, Report, measure, target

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


def _ours(n_features: int) -> Any:
    return sr.KernelPCA(10, bandwidth=_BANDWIDTH, n_features=n_features, random_state=0)


def _theirs(n_features: int) -> Any:
    sampler = RBFSampler(gamma=_GAMMA, n_components=n_features, random_state=0)
    return make_pipeline(sampler, PCA(10, svd_solver="covariance_eigh"))

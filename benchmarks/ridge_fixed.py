"""Ridge at a given kernel, beside scikit-learn's random features."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import streamrff as sr
from benchmarks.harness import Options, Report, measure, target
from benchmarks.made import made_rows


def ridge_fixed_kernel(options: Options) -> Report:
    n, size = (100_000, 64) if options.quick else (20_000_000, 2048)
    (X, y), (new, truth), rows = made_rows(n, 0), made_rows(200_000, 1), []
    for solver in ("newton", "direct"):  # compiles
        fixed_ridge(n_features=64, solver=solver).fit(X[:50_000], y[:50_000]).predict(new[:9])
    peer = make_pipeline(
        RBFSampler(gamma=1 / 8, n_components=size, random_state=0), Ridge(copy_X=False)
    )
    for name, model, count in (
        ("streamrff", fixed_ridge(n_features=size), n),
        ('streamrff, `solver="direct"`', fixed_ridge(n_features=size, solver="direct"), n // 10),
        ("streamrff", fixed_ridge(n_features=size), n // 20),
        ("scikit-learn, float32", peer, n // 20),
    ):
        fit = measure(partial(model.fit, X[:count], y[:count]))
        predict = measure(partial(model.predict, new), repeats=2)
        row = {"method": name, "rows": count, "seconds": fit.seconds, "peak MB": fit.peak_mb}
        row["error"] = float(np.mean(np.square(predict.result - truth, dtype=float)))
        rows.append(row | {"predict, µs a row": 1e6 * predict.seconds / len(new)})
    ours, theirs = rows[-2:]
    speed = theirs["seconds"] / ours["seconds"]
    return Report(rows, [target("Speed-up over scikit-learn", speed, at_least=3)])


def fixed_ridge(**settings: Any) -> Any:
    return sr.KernelRidge(**{"bandwidth": 2.0, "alpha": 1.0, "random_state": 0} | settings)

"""Kernel ridge's speed: tuning, the grid and CG solvers, the fast transform and prediction."""

from functools import partial
from typing import Any

import numpy as np

import streamrff as sr
from benchmarks.harness import Report, benchmark, measure, target
from benchmarks.ridge_quality import SPLIT, boosting, load, rmse, tuned_nystroem

NOISE = 0.1
# It is in our own model class, so it serves to compare speeds, and never accuracy with a peer's.
_WAVES = f"a sum of 40 cosines of uniform columns, plus noise of {NOISE}"


def _rows(n_rows: int, d: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Uniform inputs, and a sum of 40 waves whose wavelength suits the dimension, plus noise."""
    waves, rng = np.random.default_rng(d), np.random.default_rng(seed)
    W = waves.normal(size=(d, 40)) * (8.0 if d == 2 else np.geomspace(0.9, 0.2, d)[:, None])
    phases, X = waves.uniform(0, 2 * np.pi, 40), rng.uniform(-1.7, 1.7, (n_rows, d))
    parts = np.array_split(X, 1 + n_rows // 100_000)
    y = np.concatenate([np.cos((x @ W + phases).astype(np.float32)).sum(axis=1) for x in parts])
    return X, y / np.sqrt(20) + NOISE * rng.normal(size=n_rows)


def _pipeline(n_features: int, bandwidth: float = 2.0, alpha: float = 1.0) -> Any:
    from sklearn.kernel_approximation import RBFSampler
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    sampler = RBFSampler(gamma=0.5 / bandwidth**2, n_components=n_features, random_state=0)
    return make_pipeline(StandardScaler(), sampler, Ridge(alpha, copy_X=False))


def _warm_up(**settings: Any) -> None:
    X, y = _rows(6000, 2)
    for precision in ("float32", "float64"):
        sr.KernelRidge(n_features=64, precision=precision, **settings).fit(
            X, y + 9 * X[::-1, 0]
        ).predict(X)


def _row(name: str, fit: Any, X_test: np.ndarray, y_test: np.ndarray) -> dict[str, Any]:
    run = measure(fit)
    predict = getattr(run.result, "predict", run.result)
    return {
        "model": name,
        "seconds": run.seconds,
        "peak MB": run.peak_mb,
        "RMSE": rmse(predict(X_test), y_test),
        "passes": getattr(run.result, "n_passes_", ""),
    }


@benchmark
def ridge_tuning(quick: bool) -> Report:
    from sklearn.model_selection import GridSearchCV

    n_rows, few, size = (3000, 1500, 128) if quick else (None, 9000, 2048)
    gammas = 0.5 / np.array([1.0, 1.5, 2.0, 3.0, 4.5]) ** 2
    choices = {"rbfsampler__gamma": gammas, "ridge__alpha": np.logspace(-2, 2, 5)}

    def searched(X: np.ndarray, y: np.ndarray) -> Any:
        X, y = X.astype(np.float32), y.astype(np.float32)
        search = GridSearchCV(_pipeline(size), choices, cv=3, refit=False).fit(X[:few], y[:few])
        return _pipeline(size).set_params(**search.best_params_).fit(X, y)

    _warm_up()
    rows, findings = [], []
    for name in ("kin40k", "protein"):
        X, y, *test = load(name, n_rows)
        model = sr.KernelRidge(n_features=size, random_state=0)
        ours = _row(f"{name}: streamrff", partial(model.fit, X, y), *test)
        theirs = _row(f"{name}: `GridSearchCV`", partial(searched, X, y), *test)
        rows += [ours, theirs]
        findings += [
            f"{name}: speed-up: **{theirs['seconds'] / ours['seconds']:.3g}**.",
            target(f"{name}: RMSE over the search's", ours["RMSE"] / theirs["RMSE"], at_most=1),
        ]
    return Report(
        "Kernel ridge: a self-tuned fit against a grid search",
        f"Both have {size:,} features. The search is 5 bandwidths x 5 alphas x 3 folds over "
        f"`StandardScaler`, `RBFSampler` and `Ridge` in float32, on {few:,} rows, and then one fit "
        f"on all of them. Each time is what that side ran. {SPLIT}",
        rows,
        findings,
    )


@benchmark
def ridge_time_to_error(quick: bool) -> Report:
    n_rows, size = (2000, 128) if quick else (None, 2048)
    _warm_up()
    rows, findings = [], []
    for name, goal in (("kin40k", 10), ("protein", 4)):
        X, y, *test = load(name, n_rows)
        theirs = _row(f"{name}: tuned Nystroem", partial(tuned_nystroem, X, y, size), *test)
        rows += [theirs, _row(f"{name}: boosting", partial(boosting, X, y), *test)]
        speed_up = 0.0
        for count in size // np.array([8, 4, 2, 1]):
            model = sr.KernelRidge(n_features=count, random_state=0)
            rows.append(
                _row(f"{name}: streamrff, {count:,} features", partial(model.fit, X, y), *test)
            )
            if not speed_up and rows[-1]["RMSE"] <= theirs["RMSE"]:
                speed_up = theirs["seconds"] / rows[-1]["seconds"]
        findings.append(target(f"Speed-up to Nystroem's error on {name}", speed_up, at_least=goal))
    return Report(
        "Kernel ridge: time to reach tuned Nystroem's error",
        f"Tuning is included on both sides. Nystroem has {size:,} features in float32, five "
        "bandwidths, and one eigendecomposition each. Ours is the first feature count, with other "
        f"settings at their defaults, that reaches its test error. {SPLIT}",
        rows,
        findings,
    )


@benchmark
def ridge_grid(quick: bool) -> Report:
    n_rows, size = (40_000, 128) if quick else (10_000_000, 2048)
    (X, y), test = _rows(n_rows, 2), _rows(100_000, 2, seed=1)
    _warm_up(sampling="grid")
    _warm_up()
    fixed = {"bandwidth": 0.15, "alpha": 1.0, "random_state": 0}
    models = {
        "grid": sr.KernelRidge(sampling="grid", **fixed),
        f"iid, {size:,} features": sr.KernelRidge(
            sampling="iid", n_features=size, precision="float32", **fixed
        ),
        "grid, self-tuned": sr.KernelRidge(sampling="grid", random_state=0),
    }
    grid, iid, tuned = (_row(name, partial(m.fit, X, y), *test) for name, m in models.items())
    solver = models[iid["model"]].solver_
    return Report(
        "Kernel ridge: the grid solver in two dimensions",
        f"{n_rows:,} rows of {_WAVES}. The first two share a Gaussian kernel "
        f"and alpha. The random features are in float32, with their default solver, `{solver}`.",
        [grid, iid, tuned],
        [
            target("Speed-up", iid["seconds"] / grid["seconds"], at_least=20),
            target("RMSE over iid's", grid["RMSE"] / iid["RMSE"], at_most=1),
        ],
    )


@benchmark
def ridge_cg(quick: bool) -> Report:
    n_rows, size = (20_000, 256) if quick else (1_000_000, 8192)
    (X, y), test = _rows(n_rows, 8), _rows(50_000, 8, seed=1)
    _warm_up(solver="cg")
    fixed = {"bandwidth": 2.0, "alpha": 0.1, "n_features": size, "random_state": 0}
    cg, direct = (
        _row(solver, partial(sr.KernelRidge(solver=solver, **fixed).fit, X, y), *test)
        for solver in ("cg", "direct")
    )
    return Report(
        "Kernel ridge: conjugate gradients against the direct solve",
        f"{n_rows:,} rows x 8 of {_WAVES}, with the same {size:,} features and alpha.",
        [cg, direct],
        [
            target("Speed-up", direct["seconds"] / cg["seconds"], at_least=2),
            target(
                "Difference in RMSE, in percent",
                100 * abs(cg["RMSE"] / direct["RMSE"] - 1),
                at_most=0.5,
            ),
        ],
    )


@benchmark
def ridge_many_features(quick: bool) -> Report:
    import resource

    from streamrff.engine.cluster import local_client

    n_rows, size = (6000, 512) if quick else (15_000, 32_768)
    (X, y), test = _rows(n_rows, 8), _rows(20_000, 8, seed=1)
    model = sr.KernelRidge(bandwidth=2.0, alpha=0.1, n_features=size, random_state=0)
    with local_client(2, "4GB") as client:
        before = set(client.nthreads())
        row = _row(f"{size:,} features", partial(model.fit, X, y), *test)
        peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    return Report(
        "Kernel ridge: more features than a Gram matrix can hold",
        f"{n_rows:,} rows of {_WAVES}, on two workers of 4 GB, with `solver='auto'`, which chose "
        f"`{model.solver_}`. The table's memory is that of all processes together.",
        [row],
        [
            target("A worker's peak memory in GB", max(peaks.values()) / 1e9, at_most=4),
            target("Workers restarted", len(before - set(peaks)), at_most=0),
        ],
    )


@benchmark
def ridge_hadamard(quick: bool) -> Report:
    n_rows, d, size = (2000, 256, 1024) if quick else (20_000, 1024, 8192)
    X, rows = np.random.default_rng(0).standard_normal((n_rows, d), np.float32), []
    y, kernel = X[:, 0] + np.sin(X[:, 1]), sr.Gaussian(np.sqrt(d))
    for sampling in ("iid", "hadamard"):
        settings = {"kernel": kernel, "n_features": size, "sampling": sampling, "random_state": 0}
        features = sr.FourierFeatures(**settings).fit(X[:2000])
        model = sr.KernelRidge(alpha=1.0, precision="float32", **settings).fit(X[:500], y[:500])
        Z = features.transform(X[:200])
        rows.append(
            {
                "sampling": sampling,
                "predict, float32 (s)": measure(partial(model.predict, X), repeats=3).seconds,
                "transform, float64 (s)": measure(
                    partial(features.transform, X[:4000]), repeats=3
                ).seconds,
                "kernel RMSE": rmse(Z @ Z.T, kernel(X[:200])),
            }
        )
    dense, fast = (row["predict, float32 (s)"] for row in rows)
    return Report(
        "Hadamard against dense frequencies",
        f"{d:,} columns and {size:,} features: `predict` on {n_rows:,} rows; `transform`, which "
        f"also writes out every feature, on {min(n_rows, 4000):,}.",
        rows,
        [target("Speed-up of `predict`", dense / fast, at_least=3)],
    )


@benchmark
def ridge_latency(quick: bool) -> Report:
    from sklearn.kernel_ridge import KernelRidge
    from sklearn.model_selection import GridSearchCV

    n_rows, few = (6000, 200) if quick else (100_000, 1000)
    X, y = _rows(n_rows, 8)
    _warm_up()
    ours = sr.KernelRidge(bandwidth=2.0, alpha=0.1, random_state=0).fit(X[:6000], y[:6000])
    X32 = X.astype(np.float32)
    theirs = _pipeline(2048, alpha=0.1).fit(X32[:6000], y[:6000].astype(np.float32))
    choices = {"gamma": np.logspace(-2, 0, 5), "alpha": np.logspace(-3, 1, 5)}
    fits = sr.KernelRidge(random_state=0), GridSearchCV(KernelRidge(kernel="rbf"), choices)

    def one_by_one(model: Any) -> None:
        for i in range(1000):
            model.predict(X32[i : i + 1])

    rows = [
        {
            "model": name,
            f"predict {n_rows:,} rows (s)": measure(partial(model.predict, X32), repeats=3).seconds,
            "predict one row (ms)": measure(partial(one_by_one, model), repeats=3).seconds,
            f"tuned fit on {few:,} rows (s)": measure(
                partial(fit.fit, X[:few], y[:few]), repeats=2
            ).seconds,
        }
        for name, model, fit in zip(
            ("streamrff", "scikit-learn"), (ours, theirs), fits, strict=True
        )
    ]
    bulk, single, fit = (rows[1][key] / rows[0][key] for key in list(rows[0])[1:4])
    return Report(
        "Kernel ridge: prediction, and small fits",
        "Prediction has 2,048 features and 8 columns, against the float32 `RBFSampler` pipeline. "
        "The small fit is our default against a 5 x 5 `GridSearchCV` over exact `KernelRidge`. "
        f"The target is {_WAVES}.",
        rows,
        [
            target("Speed-up in bulk", bulk, at_least=5),
            target("Speed-up on one row", single, at_least=4),
            target("Speed-up of the small fit", fit, at_least=1),
        ],
    )

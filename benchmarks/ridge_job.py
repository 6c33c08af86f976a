"""The rest of the job: other losses beside LightGBM's, explanations, and the exported model."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import metrics

from benchmarks import ridge_tables as tables
from benchmarks.harness import Options, Report, one_thread_each, require, scratch, target
from benchmarks.ridge_tables import Rows

_QUANTILES, _POWER = [0.1, 0.5, 0.9], 1.5
_LOSSES = {
    "tweedie": ("fremtpl2",),
    "quantile": ("flights", "house16h"),
    "huber": ("California", "bike", "kin40k"),
}
_SERVED = {
    "kin40k": slice(6),
    "California": [
        "longitude",
        "latitude",
        "housing_median_age",
        "total_rooms",
        "population",
        "median_income",
    ],
    "bike": slice(None),
    "flights": slice(None),
}


def ridge_losses(options: Options) -> Report:
    require("lightgbm")
    cases = [(loss, name) for loss, names in _LOSSES.items() for name in names]
    for _, name in cases:
        tables.load(name)  # or the benchmark is skipped
    with one_thread_each(tables.warm_up) as pool:
        seeds = {case: 1 if options.quick or case[0] == "huber" else 3 for case in cases}
        jobs = {
            case: [pool.submit(_compared, *case, seed, options.quick) for seed in range(count)]
            for case, count in seeds.items()
        }
        found = {case: np.mean([one.result() for one in own], axis=0) for case, own in jobs.items()}
    rows, findings = [], []
    for (loss, name), (ours, peer) in found.items():
        shown = [", ".join(f"{value:,.5g}" for value in each[1:]) for each in (ours, peer)]
        row = {"loss": loss, "table": name, "streamrff": shown[0], "peer": shown[1]}
        rows.append(row | {"seconds": f"{ours[0]:.0f}, {peer[0]:.0f}"})
        ratio, most = max(ours[1:] / peer[1:]), 1.05 if loss == "huber" else 1
        findings.append(target(f"`{loss}` on `{name}`, over the peer", ratio, at_most=most))
    return Report(rows, findings)


def _compared(loss: str, name: str, seed: int, quick: bool) -> list[list[float]]:
    """For streamrff and for its peer: the CPU seconds, and then the test losses."""
    table, rng = tables.load(name), np.random.default_rng(seed)
    if loss == "tweedie":  # claims of 2,000 on average, with lognormal sizes
        counts = np.rint(table.y * table.weight).astype(int)
        sizes = 2000 * rng.lognormal(-0.5, 1, (len(counts), counts.max()))
        costs = (sizes * (np.arange(counts.max()) < counts[:, None])).sum(axis=1)
        table = Rows(table.X, costs / table.weight, weight=table.weight)
    train, test = table.split()
    train, test = (train[:1000], test[:1000]) if quick else (train, test)
    is_wild = (loss == "huber") & (rng.random(len(train.y)) < 0.02)
    dirty = replace(train, y=train.y + is_wild * train.y.std() * rng.uniform(10, 100, len(is_wild)))

    def ours() -> Any:
        settings = {"loss": loss, "power": _POWER, "quantiles": _QUANTILES}
        return tables.ours(dirty, seed, **settings).predict(test.X)

    def peer() -> Any:
        if loss == "huber":
            return tables.ours(train, seed).predict(test.X)
        own = [{"alpha": q} for q in _QUANTILES] if loss == "quantile" else [{}]
        models = (tables.boosted(train, seed, objective=loss, **each) for each in own)
        return np.transpose([model.predict(tables.with_categories(test.X)) for model in models])

    def losses(answers: Any) -> list[float]:
        columns = np.reshape(np.asarray(answers), (len(test.y), -1)).T
        if loss == "quantile":
            pairs = zip(columns, _QUANTILES, strict=True)
            return [metrics.mean_pinball_loss(test.y, own, alpha=q) for own, q in pairs]
        if loss == "huber":
            return [test.error(columns[0])]
        weighted = {"sample_weight": test.weight, "power": _POWER}
        return [metrics.mean_tweedie_deviance(test.y, columns[0], **weighted)]

    return [[seconds, *losses(answers)] for seconds, answers in map(_timed, (ours, peer))]


def ridge_serving(options: Options) -> Report:
    require("onnx", "onnxruntime")
    tables.warm_up()
    rows, n_rows = [], 1000 if options.quick else 20_000
    for name, columns in _SERVED.items():
        table = tables.load(name)
        X = table.X.iloc[:, columns] if isinstance(columns, slice) else table.X[columns]
        train, test = replace(table, X=X).split()
        model, X = tables.ours(train[:n_rows], 0), test[np.arange(n_rows) % len(test.y)].X
        first = _timed(lambda model=model, X=X: model.contributions(X[:8]))[0]
        plain, predicted = _timed(lambda model=model, X=X: model.predict(X).to_numpy())
        seconds, shares = _timed(lambda model=model, X=X: model.contributions(X).to_numpy())
        row = {"table": f"{name}, {X.shape[1]} columns", "first call, s": first}
        row |= {"cost over predict": seconds / plain}
        row["sum's error"] = np.abs(shares.sum(axis=1) - predicted).max() / predicted.std()
        if X.shape[1] == 6:
            exact = _exact_shapley(model, X[:8], train.X[: n_rows // 10])
            row["from exact, %"] = (
                100 * np.linalg.norm(shares[:8, :-1] - exact) / np.linalg.norm(exact)
            )
        rows.append(row | _served(model, X[:1000], predicted[:1000]))

    def worst(key: str) -> float:
        return max(row.get(key, 0) for row in rows)

    findings = [
        target("The contributions' sum", worst("sum's error"), at_most=1e-4),
        target("Their distance from exact Shapley values, %", worst("from exact, %"), at_most=5),
        target("Their cost over `predict`'s", worst("cost over predict"), at_most=30),
        target("One row in `onnxruntime`, µs", worst("ONNX, µs"), at_most=100),
    ]
    return Report(rows, findings)


def _exact_shapley(model: Any, X: Any, background: Any) -> np.ndarray:
    import pandas as pd

    d, shares = X.shape[1], np.zeros(X.shape)
    for present in map(np.array, itertools.product([False, True], repeat=d)):
        mixed = np.where(present, X.to_numpy()[:, None], background.to_numpy()).reshape(-1, d)
        value = model.predict(pd.DataFrame(mixed, columns=X.columns)).to_numpy().reshape(len(X), -1)
        sizes = (present.sum() - present).clip(0, d - 1)
        weights = np.where(present, 1, -1) / [d * math.comb(d - 1, size) for size in sizes]
        shares += value.mean(axis=1)[:, None] * weights
    return shares


def _served(model: Any, X: Any, predicted: np.ndarray) -> dict[str, float]:
    import onnxruntime

    with scratch() as folder:
        model.export_onnx(folder / "model.onnx")
        settings = onnxruntime.SessionOptions()
        settings.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(folder / "model.onnx", settings)
    columns = {
        one.name: X[[one.name]].to_numpy(float)
        if one.type == "tensor(double)"
        else X[[one.name]].fillna("").to_numpy(object)
        for one in session.get_inputs()
    }
    answers, times = [], []
    for i in range(len(X)):
        feed, began = {name: own[i : i + 1] for name, own in columns.items()}, time.perf_counter()
        answers.append(session.run(None, feed)[0].item())
        times.append(time.perf_counter() - began)
    record = X.iloc[0].to_dict()
    own = _timed(lambda: [model.predict(record) for _ in range(100)])[0] / 100
    error = np.abs(answers - predicted).max() / predicted.std()
    return {"ONNX error": error, "ONNX, µs": 1e6 * np.median(times), "predict, µs": 1e6 * own}


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began, result = time.process_time(), work()
    return time.process_time() - began, result

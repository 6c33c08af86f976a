"""What judging a model costs, and how often the drift report raises a false alarm."""

import functools
import time
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import pandas as pd

import streamrff as sr
from benchmarks.harness import Report, benchmark, measure, scratch, target

_COLUMNS = 50


def normal_table(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(n, _COLUMNS))).add_prefix("x")


def mixed_table(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Columns of the kinds that break normal approximations."""
    rarer = 1 / np.arange(1, 41) ** 1.5
    kinds = [
        lambda: rng.normal(size=n),
        lambda: rng.lognormal(0, 2, n),
        lambda: rng.standard_cauchy(n),
        lambda: rng.poisson(0.3, n),
        lambda: rng.random(n) < 0.02,
        lambda: rng.exponential(size=n) * (rng.random(n) < 0.1),
        lambda: np.where(rng.random(n) < 0.03, np.nan, rng.random(n)),
        lambda: np.where(rng.random(n) < 0.5, np.nan, rng.normal(size=n)),
        lambda: rng.choice(["a", "b", "c", None], n, p=[0.6, 0.3, 0.08, 0.02]),
        lambda: rng.choice([f"k{i}" for i in range(40)], n, p=rarer / rarer.sum()),
    ]
    return pd.DataFrame({f"x{i}": kinds[i % len(kinds)]() for i in range(_COLUMNS)})


def false_alarms(table: Callable[..., Any], n: int, m: int, against: str, trials: int) -> float:
    """The share of trials in which any of the unchanged columns has a p-value of 0.05 or less."""
    rng, alarms = np.random.default_rng([n, m]), 0
    for seed in range(trials):
        before, after = table(rng, n), table(rng, m)
        settings: Any = {"missing": "impute", "random_state": seed}
        if against == "model":
            before = sr.FourierFeatures(n_features=2, **settings).fit(before)
        test = sr.mmd_test(before, after, n_frequencies=4, n_resamples=1, **settings)
        alarms += test.columns.pvalue.min() <= 0.05
    return alarms / trials


@benchmark
def drift_false_alarms(quick: bool) -> Report:
    trials, rows = 20 if quick else 300, []
    for table, n, m, against in (
        (normal_table, 1000, 1000, "rows"),
        (normal_table, 60, 60, "rows"),
        (mixed_table, 1000, 1000, "rows"),
        (mixed_table, 3000, 100, "rows"),
        (mixed_table, 1000, 1000, "model"),
    ):
        case = {"columns": table.__name__.removesuffix("_table"), "rows before": n, "after": m}
        share = false_alarms(table, n, m, against, trials)
        rows.append(case | {"earlier data as": against, "false alarms (%)": 100 * share})
    worst = max(row["false alarms (%)"] for row in rows)
    return Report(
        "False alarms of the drift report",
        f"{trials} trials of `mmd_test(...).columns` on {_COLUMNS} unchanged columns. An alarm is "
        "any p-value of 0.05 or less. Mixed columns are heavy-tailed, rare, tied, gappy or text.",
        rows,
        [target("The most false alarms, in per cent", worst, at_most=7)],
    )


@benchmark
def evaluate_cost(quick: bool) -> Report:
    n, rng, rows = 20_000 if quick else 400_000, np.random.default_rng(0), []
    X = rng.normal(size=(n, 8)).astype(np.float32)
    signal = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + 0.3 * rng.normal(size=n)
    tasks = {
        "regression": (sr.KernelRidge(), signal),
        "counts": (sr.KernelRidge(loss="poisson"), rng.poisson(np.exp(signal.clip(-2, 2)))),
        "2 classes": (sr.KernelRidgeClassifier(), signal > 1),
        "10 classes": (sr.KernelRidgeClassifier(), np.digitize(signal, np.linspace(-2, 2, 9))),
    }
    with scratch() as folder, dask.config.set(scheduler="threads"):
        for name, (model, y) in tasks.items():
            frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
            model.set_params(random_state=0).fit(frame[: 1000 if quick else 20_000], "y")
            predict, evaluate = (
                _cpu_seconds(functools.partial(method, frame, *more))
                for method, more in ((model.predict, []), (model.evaluate, ["y"]))
            )
            row = {"target": name, "predict (CPU s)": predict, "evaluate (CPU s)": evaluate}
            row["ratio"] = evaluate / predict
            frame.to_parquet(path := folder / "rows.parquet", row_group_size=50_000)
            for copies in (4, 16):
                paths = [folder / f"{name} {i}.parquet" for i in range(copies)]
                for link in paths:
                    if not link.exists():
                        link.write_bytes(path.read_bytes())
                peak = measure(functools.partial(model.evaluate, paths, "y")).peak_mb
                row[f"peak MB, {copies * n:,} rows on disk"] = peak
            rows.append(row)
    return Report(
        "The cost of `evaluate`",
        f"Default models of 8 columns, on a DataFrame of {n:,} rows, the best of three runs. "
        "Memory is that of `evaluate` on Parquet files.",
        rows,
        [target("The highest ratio", max(row["ratio"] for row in rows), at_most=1.3)],
    )


def _cpu_seconds(function: Callable[[], Any]) -> float:
    def once() -> float:
        start = time.process_time()
        function()
        return time.process_time() - start

    return min(once() for _ in range(3))

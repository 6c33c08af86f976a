"""Default ridge on what tables really hold: later times, new places, rare values, many rows."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import numpy as np

import streamrff as sr
from benchmarks import ridge_tables as tables
from benchmarks.harness import Report, benchmark, shared_data, target
from benchmarks.ridge_tables import SCHEDULE, Rows

# What is measured, its value, and its bound.
Figures = list[tuple[str, float, dict[str, float]]]


def _fit(train: Rows, seed: int, quick: bool) -> Any:
    few = np.random.default_rng(0).permutation(len(train.y))[:3000]
    return tables.ours(train[few], seed, n_features=128) if quick else tables.ours(train, seed)


def in_time_order(name: str) -> Rows:
    """`flights` comes with its month and day, or with a timestamp in their place."""
    import pandas as pd

    if name == "bike":
        return tables.load(name)
    if name == "beijing_pm25":
        table, parts = (
            pd.read_parquet(shared_data(f"{name}.parquet")),
            ["year", "month", "day", "hour"],
        )
        table = table.assign(when=pd.to_datetime(table[parts])).sort_values("when", kind="stable")
        return Rows(table.drop(columns=[*parts, "PM10", "target"]), table.target.to_numpy(float))
    table = tables.flights().sort_values("time_hour", kind="stable")
    table["when"] = table.time_hour.dt.tz_convert("America/New_York")
    time = ["month", "day"] if name == "flights" else ["when"]
    return Rows(table[[*time, *SCHEDULE, "tailnum"]], table.arr_delay.to_numpy())


def forecast_peers(train: Rows, test: Rows, seed: int) -> dict[str, float]:
    """They get a timestamp's hour, weekday and day of the year, beside its days."""
    import pandas as pd
    from sklearn.compose import make_column_selector, make_column_transformer
    from sklearn.impute import SimpleImputer
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder, StandardScaler

    X, n = pd.concat([train.X, test.X], ignore_index=True), len(train.y)
    if "when" in X:
        when = X.pop("when").dt
        X = X.assign(hour=when.hour, weekday=when.day_of_week, day_of_year=when.day_of_year)
        X["days"], month, hour = when.year * 365.25 + when.day_of_year, when.month, when.hour
    else:
        month, hour = (X.mnth, X.hr) if "hr" in X else (X.month, X.departure // 60)
    X = tables.with_categories(X)
    columns = make_column_transformer(
        (
            OneHotEncoder(max_categories=128, handle_unknown="ignore"),
            make_column_selector(dtype_include="category"),
        ),
        remainder=make_pipeline(SimpleImputer(), StandardScaler()),
    )
    target = pd.Series(train.y).reindex(X.index)
    by_season, by_hour = (target.groupby(keys).transform("mean") for keys in ([month, hour], hour))
    answers = {
        "LightGBM": tables.boosted(Rows(X[:n], train.y), seed).predict(X[n:]),
        "a line": make_pipeline(columns, Ridge()).fit(X[:n], train.y).predict(X[n:]),
        "seasonal means": by_season.fillna(by_hour).fillna(target.mean())[n:],
    }
    return {name: test.error(predicted) for name, predicted in answers.items()}


def forecast(name: str, seed: int, quick: bool) -> Figures:
    rows = in_time_order(name)[:: 40 if quick and name != "bike" else 1]
    train, test = rows[: len(rows.y) * 4 // 5], rows[len(rows.y) * 4 // 5 :]
    model, peers = (
        tables.ours(train, seed, n_features=128 if quick else 2048),
        forecast_peers(train, test, 0),
    )
    low, high = map(np.asarray, model.predict_interval(test.X, 0.9))
    listed = ", ".join(f"{peer} {error:.1f}" for peer, error in peers.items())
    return [
        (
            f"The latest fifth of {name}: RMSE ({listed})",
            test.error(model.predict(test.X)),
            {"at_most": round(min(peers.values()), 1)},
        ),
        (
            "The share in its 90% interval",
            np.mean((low <= test.y) & (test.y <= high)),
            {"at_least": 0.85, "at_most": 0.95},
        ),
    ]


def hourly_departures(seed: int, quick: bool) -> Figures:
    counts = tables.flights().groupby(["origin", "time_hour"]).size().reset_index(name="n")
    rows = Rows(counts[["origin", "time_hour"]], counts.n.to_numpy())
    early = (counts.time_hour < "2013-10-01").to_numpy()
    train, test = rows[early], rows[~early]
    score = _fit(train, seed, quick).score(test.X, test.y)
    return [("Their hourly departures by airport and timestamp: R²", score, {"at_least": 0.55})]


def clouds(seed: int, quick: bool) -> Figures:
    import pandas as pd

    table = pd.read_parquet(shared_data("modis_lst.parquet")).dropna(subset="TrueTemp")
    rows, seen = Rows(table[["Lon", "Lat"]], table.TrueTemp.to_numpy()), table.MaskTemp.notna()
    test = rows[~seen.to_numpy()]
    mean, spread = _fit(rows[seen.to_numpy()], seed, quick).predict(test.X, return_std=True)
    covered = np.mean(np.abs(mean - test.y) <= 1.96 * spread)
    return [
        ("`modis_lst` under the clouds: RMSE", test.error(mean), {"at_most": 1.6}),
        ("The share in its 95% interval", covered, {"at_least": 0.9}),
    ]


def stores(seed: int, quick: bool) -> Figures:
    """A level for each store, a price effect and noise; the true model's R² is 0.96."""
    import pandas as pd

    rng, store = np.random.default_rng(0), np.repeat(np.arange(1500), 27)
    X = pd.DataFrame({"store": [f"s{i}" for i in store], "price": rng.normal(size=len(store))})
    y = rng.normal(size=1500)[store] + 0.5 * X.price.to_numpy() + 0.23 * rng.normal(size=len(X))
    train, test = Rows(X, y).split()
    score = _fit(train, seed, quick).score(test.X, test.y)
    return [("1,500 synthetic stores of 27 rows: R²", score, {"at_least": 0.93})]


def rare_positives(seed: int, quick: bool) -> Figures:
    import pandas as pd
    from scipy.special import expit

    rng, figures = np.random.default_rng(0), []
    X = rng.normal(size=(1_200_000, 8))
    for label, last in (("x3", X[:, 2]), ("x3 x4", X[:, 2] * X[:, 3])):
        chance = expit(-7.4 + 1.2 * X[:, 0] + np.sin(2 * X[:, 1]) + 0.6 * last)
        rows = Rows(pd.DataFrame(X), rng.random(len(X)) < chance, "logistic")
        train, test = rows[:200_000], rows[200_000:]
        found = test.error(tables.answers(_fit(train, seed, quick), test.X))
        name = (
            f"{train.y.mean():.1%} positives in 200,000 rows, with log odds 1.2 x1 + sin 2 x2 + "
            f"0.6 {label}: log loss over the truth's"
        )
        figures.append((name, found / test.error(chance[200_000:]), {"at_most": 1.02}))
    return figures


def intervals(seed: int, quick: bool) -> Figures:
    figures = []
    for name in ("flights", "house16h"):
        train, test = tables.load(name).split()
        model = _fit(train, seed, quick)
        low, high = map(np.asarray, model.predict_interval(test.X, 0.9))
        fifths = np.array_split(np.argsort(tables.answers(model, test.X)), 5)
        covered = [np.mean(((low <= test.y) & (test.y <= high))[fifth]) for fifth in fifths]
        figures += [
            (
                f"90% intervals on `{name}`: the least covered fifth",
                min(covered),
                {"at_least": 0.85},
            ),
            (f"The most covered fifth of `{name}`", max(covered), {"at_most": 0.95}),
        ]
    return figures


def stored_order(seed: int, quick: bool) -> Figures:

    figures = []
    for name in ("flights", "covtype"):
        rows = tables.load(name)
        test, train = np.split(np.random.default_rng(0).permutation(len(rows.y)), [50_000])
        with dask.config.set({"streamrff.sample-rows": len(train) // 10}):
            models = [_fit(rows[order], seed, quick) for order in (np.sort(train), train)]
        stored, shuffled = (rows[test].error(tables.answers(m, rows[test].X)) for m in models)
        label = f"`{name}` with a tenth as the sample: loss in stored order over shuffled"
        figures.append((label, stored / shuffled, {"at_most": 1.03}))
    return figures


def _one(job: tuple[Callable[[int, bool], Figures], int, bool]) -> Figures:
    warnings.simplefilter("ignore")
    with dask.config.set(scheduler="sync"):
        return job[0](*job[1:])


@benchmark
def ridge_reach(quick: bool) -> Report:
    from concurrent.futures import ProcessPoolExecutor

    later = [
        partial(forecast, name)
        for name in ("flights", "flights by timestamp", "bike", "beijing_pm25")
    ]
    cases = stored_order, *later, hourly_departures, clouds, intervals, stores, rare_positives
    # The forecasts are of whole tables, and have one seed.
    seeds = [range(1 if quick or case in later else 3) for case in cases]
    jobs = [(case, seed, quick) for case, own in zip(cases, seeds, strict=True) for seed in own]
    rows, findings = [], []
    with ProcessPoolExecutor() as pool:
        found = pool.map(_one, jobs)
        for own in seeds:
            for same in zip(*[next(found) for _ in own], strict=True):
                (name, _, bound), values = same[0], [value for _, value, _ in same]
                findings.append(target(name, float(np.median(values)), **bound))
    return Report(
        "Kernel ridge: later times, new places and rare values",
        "Default settings, as medians of 3 seeds. A forecast has one, is fitted to the first "
        "four fifths in time order, and is not told the time column. Seasonal means are by month "
        "and hour, or by hour alone in a new month. Other intervals are checked in each fifth of "
        "the answers.",
        rows,
        findings,
    )


def _relief(X: np.ndarray) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    rng, total = np.random.default_rng(0), 2 * np.abs(X[:, 3] - X[:, 4])
    for size, height in ((4, 1.0), (12, 0.7), (36, 0.5)):
        table = height * rng.normal(size=(size + 1,) * 3)
        total = total + map_coordinates(table, size * X[:, :3].T, order=1)
    return total


def _generated(block_id: tuple[int, ...], rows: int) -> np.ndarray:
    rng = np.random.default_rng(block_id[0] + 1)
    X = rng.random((rows, 6), np.float32)
    return np.c_[X, _relief(X) + rng.normal(size=rows)].astype(np.float32)


@benchmark
def ridge_more_rows(quick: bool) -> Report:
    import dask.array as da

    from benchmarks.clusters import watched_cluster

    step, test, rows = 5000 if quick else 250_000, _generated((10**6,), 100_000)[:, :6], []
    for count in (2, 20) if quick else (20, 200):
        chunks = ((step,) * count, (7,))
        table = da.map_blocks(_generated, rows=step, chunks=chunks, meta=np.empty((0, 7), "f4"))
        model = sr.KernelRidge(n_features=256 if quick else 2048, random_state=0)
        with watched_cluster(2, "2GB") as client:
            model.fit(table[:, :6], table[:, 6])
            health = client.health()
        excess = float(np.mean((model.predict(test) - _relief(test)) ** 2))
        rows.append({"rows": step * count, "excess error": excess} | health)
    return Report(
        "Kernel ridge: ten times the rows",
        "Six uniform columns. The target is the sum of three random tables, of 4, 12 and 36 steps "
        "a side, interpolated linearly along three columns; plus 2 |x4 - x5| and unit noise. "
        "Default settings and one seed, on two workers of 2 GB. The excess is the mean square "
        "distance from the noiseless target.",
        rows,
        [target("Its ratio", rows[1]["excess error"] / rows[0]["excess error"], at_most=0.667)],
    )

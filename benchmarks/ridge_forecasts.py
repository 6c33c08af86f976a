"""Default ridge on later times and under clouds, where random splits would flatter it."""

import time
from typing import Any

import numpy as np

from benchmarks import ridge_tables as tables
from benchmarks.harness import Options, Report, one_thread_each, require, shared_data, target
from benchmarks.ridge_tables import SCHEDULE, Rows

_CLOUDS, _COVERAGE = "modis_lst", "in the 90% interval"


def ridge_forecasts(options: Options) -> Report:
    require("lightgbm")
    names = ["beijing_pm25", "flights", *["flights by timestamp"] * options.full, _CLOUDS, "bike"]
    with one_thread_each(tables.warm_up) as pool:
        rows = list(pool.map(_compare, names, [options.quick] * len(names)))
    findings = []
    for row in rows:
        name, ours = row["table"], row["streamrff"]
        if name == _CLOUDS:
            findings.append(target(f"`{name}`, RMSE", ours, at_most=1.6))
            continue
        best = min(row[peer] for peer in ("LightGBM", "a line", "seasonal means"))
        findings += [
            target(f"`{name}`, RMSE over the best peer's", ours / best, at_most=1),
            target(f"`{name}`, coverage", row[_COVERAGE], at_least=0.85, at_most=0.95),
        ]
    return Report(rows, findings)


def _compare(name: str, quick: bool) -> dict[str, Any]:
    if name == _CLOUDS:
        train, test = under_clouds()
    else:
        rows = in_time_order(name)
        train, test = rows[: len(rows.y) * 4 // 5], rows[len(rows.y) * 4 // 5 :]
    if quick:
        train, test = (part[:: len(part.y) // 1000] for part in (train, test))
    began = time.process_time()
    model = tables.ours(train, 0)
    seconds = time.process_time() - began
    low, high = map(np.asarray, model.predict_interval(test.X, 0.9))
    row = {"table": name, "streamrff": test.error(model.predict(test.X)), "CPU seconds": seconds}
    row[_COVERAGE] = float(np.mean((low <= test.y) & (test.y <= high)))
    if name == _CLOUDS:
        return row | {"LightGBM": test.error(tables.boosted(train, 0).predict(test.X))}
    return row | forecast_peers(train, test, 0)


def under_clouds() -> tuple[Rows, Rows]:
    """The cells that are seen, and those that another day's clouds hide."""
    import pandas as pd

    table = pd.read_parquet(shared_data(f"{_CLOUDS}.parquet")).dropna(subset="TrueTemp")
    rows, seen = Rows(table[["Lon", "Lat"]], table.TrueTemp.to_numpy()), table.MaskTemp.notna()
    return rows[seen.to_numpy()], rows[~seen.to_numpy()]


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

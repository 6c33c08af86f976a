"""The real tables on which ridge is compared with LightGBM, their split, and that peer."""

import sys
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.harness import shared_data

_FILES = {
    "California": ("california_housing.csv", "median_house_value"),
    "protein": ("protein.parquet", "RMSD"),
    "kin40k": ("kin40k.parquet", "y"),
    "red wine": ("winequality-red.csv", "quality"),
    "white wine": ("winequality-white.csv", "quality"),
}
_CLASSIFIED = (
    *("covtype", "adult", "letter", "brfss_heart", "bank", "credit_default", "magic", "sleep"),
)
SCHEDULE = ["weekday", "departure", "arrival", "distance", "carrier", "origin", "dest"]


@dataclass(frozen=True)
class Rows:
    X: Any  # a DataFrame
    y: np.ndarray
    loss: str = "squared"
    weight: np.ndarray | None = None

    def __getitem__(self, rows: Any) -> "Rows":
        weight = None if self.weight is None else self.weight[rows]
        X = self.X.iloc[rows].reset_index(drop=True)
        return replace(self, X=X, y=self.y[rows], weight=weight)

    def split(self) -> tuple["Rows", "Rows"]:
        order = np.random.default_rng(0).permutation(len(self.y))
        test, train = np.split(order, [min(len(order) // 5, 100_000)])
        return self[train], self[test]

    def error(self, predicted: np.ndarray) -> float:
        """RMSE, log loss, or mean Poisson deviance. Classes are predicted as probabilities."""
        from sklearn import metrics

        if self.loss == "logistic":
            return metrics.log_loss(self.y, predicted)
        if self.loss == "poisson":
            return metrics.mean_poisson_deviance(self.y, predicted, sample_weight=self.weight)
        return metrics.root_mean_squared_error(self.y, predicted)


def flights() -> Any:
    """The flights that arrived, with their scheduled times in minutes."""
    import pandas as pd

    table = pd.read_parquet(shared_data("flights.parquet")).dropna(subset="arr_delay")
    minutes = {
        name: table[column] // 100 * 60 + table[column] % 100
        for name, column in (("departure", "sched_dep_time"), ("arrival", "sched_arr_time"))
    }
    weekday = pd.to_datetime(table[["year", "month", "day"]]).dt.day_of_week
    return table.assign(weekday=weekday, time_hour=pd.to_datetime(table.time_hour), **minutes)


def load(name: str) -> Rows:
    import pandas as pd

    if name == "flights":
        table = flights()
        return Rows(table[["month", "day", *SCHEDULE, "tailnum"]], table.arr_delay.to_numpy())
    if name == "Fashion-MNIST":
        with np.load(shared_data("fashion_mnist_10k.npz")) as data:
            return Rows(
                pd.DataFrame(data["images"].reshape(10_000, -1)), data["labels"], "logistic"
            )
    file, column = _FILES.get(name, (f"{name}.parquet", "target"))
    if file.endswith(".csv"):
        table = pd.read_csv(shared_data(file), sep=";" if "wine" in file else ",")
    else:
        table = pd.read_parquet(shared_data(file))
    X, y = table.drop(columns=column), table[column].to_numpy()
    if name == "beijing_pm25":  # PM10 nearly gives the target
        X = X.drop(columns="PM10")
    if name == "fremtpl2":
        exposure = X.Exposure.clip(upper=1).to_numpy()
        return Rows(
            X.drop(columns=["IDpol", "Exposure"]), y.clip(max=4) / exposure, "poisson", exposure
        )
    return Rows(X, y, "logistic") if name in _CLASSIFIED else Rows(X, y.astype(float))


def ours(train: Rows, seed: int, **settings: Any) -> Any:
    import streamrff as sr

    settings |= {"standardize": False} if train.X.shape[1] == 784 else {}  # pixels share a unit
    settings |= {"missing": "impute", "random_state": seed}
    if train.loss == "logistic":
        return sr.KernelRidgeClassifier(**settings).fit(train.X, train.y)
    settings |= {"loss": "poisson"} if train.loss == "poisson" else {}
    return sr.KernelRidge(**settings).fit(train.X, train.y, train.weight)


def warm_up(package: str | None = None) -> None:
    """Put this process on one thread, and load the compiled code, of the package in a folder."""
    import dask
    import pandas as pd

    if package:
        sys.path.insert(0, package)
    warnings.simplefilter("ignore")
    dask.config.set(scheduler="sync")
    X = np.random.default_rng(0).normal(size=(5500, 5))
    ours(Rows(pd.DataFrame(X[:1500]), np.floor(X[:1500, 0])), 0, n_features=128)
    ours(Rows(pd.DataFrame(X), np.floor(X[:, 0]) + X[::-1, 1]), 0, n_features=64)


def boosted(train: Rows, seed: int, **settings: Any) -> Any:
    """LightGBM's model, which takes a frame of ``with_categories``."""
    import lightgbm

    kind = lightgbm.LGBMClassifier if train.loss == "logistic" else lightgbm.LGBMRegressor
    model = kind(
        n_estimators=500,
        reg_lambda=1,
        num_leaves=255 if len(train.y) > 150_000 else 63,
        random_state=seed,
        verbose=-1,
        n_jobs=1,  # its threads spin while they wait, which would count as CPU time
        **settings or {"objective": "poisson" if train.loss == "poisson" else None},
    )
    train = replace(train, X=with_categories(train.X))
    order = np.random.default_rng(seed).permutation(len(train.y))
    held, fitted = (train[i] for i in np.split(order, [min(len(order) // 10, 50_000)]))
    return model.fit(
        *(fitted.X, fitted.y, fitted.weight),
        eval_set=[(held.X, held.y)],
        eval_sample_weight=[held.weight],
        callbacks=[lightgbm.early_stopping(30, verbose=False)],
    )


def with_categories(frame: Any) -> Any:
    return frame.astype(dict.fromkeys(frame.select_dtypes(["object", "string"]), "category"))


def answers(model: Any, X: Any) -> np.ndarray:
    return np.asarray(getattr(model, "predict_proba", model.predict)(X))

"""Made tables of id columns, and CatBoost, which is known for them."""

from typing import Any

import numpy as np

from benchmarks.ridge_tables import Rows

TABLES = ("clicks", "clicks, whole numbers", "baskets", "visits")


def load(name: str, n_rows: int = 30_000, seed: int = 0) -> Rows:
    import pandas as pd

    rng = np.random.default_rng(seed)

    def popular(count: int) -> np.ndarray:
        shares = (np.arange(count) + 5.0) ** -1.05
        return rng.permutation(count)[rng.choice(count, n_rows, p=shares / shares.sum())]

    def effect(*columns: np.ndarray) -> np.ndarray:
        keys = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
        return rng.normal(size=keys.max() + 1)[keys]

    user, item, site = popular(n_rows // 8), popular(n_rows // 15), popular(250)
    city, brand = rng.integers(300, size=n_rows)[user], rng.integers(50, size=n_rows)[item]
    ids = {"user": user, "item": item, "site": site, "city": city, "brand": brand}
    X = pd.DataFrame(ids)
    if not name.endswith("whole numbers"):
        X = X.apply(lambda column: f"{column.name}-" + column.astype(str))
    score = 0.6 * effect(user) + 0.5 * effect(item)
    if name.startswith("clicks"):
        score += 1.3 * effect(city, brand) + 1.3 * effect(site, brand) - 1.5
        return Rows(X, (score > rng.logistic(size=n_rows)).astype(int), "logistic")
    price, hour, age = rng.normal(size=(3, n_rows))
    X = X.assign(price=price, hour=hour, age=effect(user) + 0.2 * age)
    score += np.sin(2 * hour) - price * (1 + 0.4 * effect(brand)) + 0.5 * X.age.to_numpy()
    if name == "visits":
        return Rows(X, rng.poisson(np.exp(0.6 * score - 0.5)).astype(float), "poisson")
    return Rows(X, score + 0.8 * effect(site, brand) + 0.7 * rng.normal(size=n_rows))


def catboost(train: Rows, seed: int) -> Any:
    """With its defaults. It is told which columns are ids, even if they are numbers."""
    from catboost import CatBoostClassifier, CatBoostRegressor

    kind = CatBoostClassifier if train.loss == "logistic" else CatBoostRegressor
    model = kind(
        loss_function={"logistic": "Logloss", "poisson": "Poisson"}.get(train.loss, "RMSE"),
        cat_features=list(train.X.select_dtypes(exclude="float")),
        random_seed=seed,
        thread_count=1,
        verbose=False,
        allow_writing_files=False,
    )
    order = np.random.default_rng(seed).permutation(len(train.y))
    held, fitted = (train[i] for i in np.split(order, [len(order) // 10]))
    return model.fit(fitted.X, fitted.y, eval_set=(held.X, held.y), early_stopping_rounds=50)

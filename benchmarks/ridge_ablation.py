"""What each step of ridge's tuning gains: the test error when that step alone is switched off."""

import contextlib
import functools
import sys
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.harness import Report, benchmark, shared_data, target
from streamrff.core.blas import OneBlasThread
from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Gaussian, Kernel, Matern
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.scaling import Scaling, fit_scaling
from streamrff.methods.ridge.tuning import features, lattice, moves, search

_PILOT_ROWS, _FITTED_ROWS, _TEST_ROWS = 6000, 10_000, 5000


def _skip(name: str, where: Callable[..., bool] = lambda *_, **__: True) -> Any:
    """A move that leaves its candidate as it is."""
    move = getattr(moves, name)
    return mock.patch.object(
        moves, name, lambda s, best, *a, **k: best if where(s, *a, **k) else move(s, best, *a, **k)
    )


def _refuse(step: str) -> Any:
    """A search in which this step never wins."""
    choose = search.Search.choose
    return mock.patch.object(
        search.Search,
        "choose",
        lambda s, name, best, *rest: best if name == step else choose(s, name, best, *rest),
    )


SWITCHES: dict[str, Callable[[], Any]] = {
    "bandwidth scan": lambda: mock.patch.object(
        search.Search, "scan_bandwidth", search.Search.fit_bandwidth
    ),
    "linear term": lambda: mock.patch.object(moves, "with_linear_term", lambda *_: None),
    "warp of long-tailed columns": lambda: _refuse("warp of long-tailed columns"),
    "logarithm of skewed columns": lambda: _refuse("logarithm of skewed columns"),
    "warp of all columns": lambda: _refuse("warp of all columns"),
    "column scales": lambda: _skip("try_metric", lambda s, index, full: not full),
    "principal components": lambda: _refuse("principal components"),
    "screened columns": lambda: _refuse("screened columns"),
    "dropped columns": lambda: _skip("try_pruning"),
    "restored columns": lambda: _skip("try_restoring"),
    "Laplacian": lambda: _skip("try_laplacian"),
    "learnt metric": lambda: _skip("try_metric", lambda s, index, full: full),
    "learnt metric, tried again": lambda: _skip("try_metric_again"),
    "metric judged on all rows": lambda: mock.patch.object(moves, "_few_parameters", lambda *_: 0),
    "short-range term": lambda: _skip("try_short_range_term"),
    "weights of the terms": lambda: _skip("try_balance"),
    "box sampling": lambda: _skip("try_box"),
    "learnt frequencies": lambda: _refuse("learnt frequencies"),
    "choice of Adam's rate": lambda: mock.patch.object(features, "_RATES", (0.05,) * 4),
    "more epochs on clean targets": lambda: mock.patch.object(
        features, "_CLEAN_EPOCHS", features._EPOCHS
    ),
    "grid: Matern": lambda: mock.patch.object(lattice, "_SHAPES", lattice._SHAPES[:1]),
    "grid: a bandwidth for each column": lambda: mock.patch.object(lattice, "_EVIDENCE", np.inf),
}


@dataclass(frozen=True)
class Problem:
    X: np.ndarray
    Y: np.ndarray
    X_test: np.ndarray
    Y_test: np.ndarray  # without noise, where the problem is synthetic
    indicators: np.ndarray
    kernel: Kernel | None = None  # None for "auto"
    standardize: bool = True
    n_features: int | None = None  # where the problem sets it
    grid: bool = False  # tuned as for sampling="grid", and judged by exact kernel ridge


def _pilot(problem: Problem) -> tuple[Pilot, Scaling]:
    n, X, Y = len(problem.X), problem.X[:_PILOT_ROWS], problem.Y[:_PILOT_ROWS]
    weight, indicators = np.ones(len(X)), problem.indicators
    pilot = Pilot(X, Y, weight, n, float(n), n == len(X), True, indicators, None, 2**32)
    scaling = fit_scaling(X, weight, standardize=True, indicators=indicators)
    if not problem.standardize:
        scaling = Scaling(scaling.center, np.ones_like(scaling.scale))
    return pilot, scaling


def tune(problem: Problem, n_features: int, seed: int) -> tuple[FourierMap, features.Tuning]:
    """The features that a self-tuned fit would choose."""
    pilot, scaling = _pilot(problem)
    request = features.Request(
        kernel=problem.kernel or Gaussian(),
        any_shape=problem.kernel is None,
        n_features=problem.n_features or n_features,
        sampling="auto",
        alpha=None,
        standardize=problem.standardize,
        intercept=True,
    )
    with OneBlasThread():
        return features.choose_features(pilot, pilot.y, scaling, request, seed)


def ridge_error(problem: Problem, z: FourierMap, bounded: bool) -> float:
    """The test RMSE of dense ridge on these features, with alpha by GCV."""
    Z, n, middle = z(problem.X), len(problem.X), problem.Y.mean(axis=0)
    mean, Y = Z.mean(axis=0), problem.Y - middle
    Z -= mean
    values, vectors = np.linalg.eigh(Z.T @ Z)
    values, right = np.maximum(values, 0), vectors.T @ (Z.T @ Y)
    alphas = n * np.logspace(-11, 1, 49)[:, None]
    explained = (values + 2 * alphas) / (values + alphas) ** 2 @ np.square(right).sum(axis=1)
    used = (1 + (values / (values + alphas)).sum(axis=1)) / n
    risk = np.where(used < 0.9, (np.square(Y).sum() - explained) / (1 - used) ** 2, np.inf)
    coef = vectors @ (right / (values + alphas[np.argmin(risk)])[:, None])
    predicted = z.project(problem.X_test, coef) - mean @ coef + middle
    if bounded:
        predicted = predicted.clip(problem.Y.min(axis=0), problem.Y.max(axis=0))
    return float(np.sqrt(np.mean((predicted - problem.Y_test) ** 2)))


def grid_error(problem: Problem, seed: int) -> float:
    pilot, scaling = _pilot(problem)
    tuning = lattice.tune_lattice(pilot, pilot.y, scaling, Gaussian(), True, seed)
    U, middle = scaling(problem.X), problem.Y.mean(axis=0)
    dual = np.linalg.solve(tuning.kernel(U) + tuning.alpha * np.eye(len(U)), problem.Y - middle)
    predicted = tuning.kernel(scaling(problem.X_test), U) @ dual + middle
    return float(np.sqrt(np.mean((predicted - problem.Y_test) ** 2)))


def _mark(*arrays: Any) -> tuple[Any, ...]:
    return tuple((a.shape, zlib.crc32(np.ascontiguousarray(a))) for a in arrays if a is not None)


@contextlib.contextmanager
def _remembering() -> Iterator[None]:
    """Searches on one problem share most of their fits, so each is done once."""
    known: dict[Any, Any] = {}
    run_trial, learn = search.run_trial, features.learn_frequencies

    def trial(z: FourierMap, X: np.ndarray, fold: Any, *, level: int, **options: Any) -> Any:
        key = _mark(z.frequencies, z.amplitudes, X[:64]), len(X), *options.values()
        if key not in known:
            known[key] = run_trial(z, X, fold, level=level, **options)
        return known[key]

    def learnt(z: FourierMap, V: Any, fold: Any, rate: Any, epochs: int, rng: Any) -> Any:
        key = _mark(z.frequencies, z.amplitudes, V[:64], rate), epochs
        if key not in known:
            known[key] = learn(z, V, fold, rate, epochs, rng), rng.bit_generator.state
        found, rng.bit_generator.state = known[key]
        return found

    with (
        mock.patch.object(search, "run_trial", trial),
        mock.patch.object(features, "learn_frequencies", learnt),
    ):
        yield


def ablate(problem: Problem, steps: list[str], n_features: int, seed: int) -> np.ndarray:
    """The test RMSE with every step, and then without each of ``steps``."""
    known: dict[Any, float] = {}

    def error(switch: Any) -> float:
        with switch:
            if problem.grid:
                return grid_error(problem, seed)
            z, tuning = tune(problem, n_features, seed)
        if (key := _mark(z.frequencies, z.amplitudes, z.scaling.scale)) not in known:
            known[key] = ridge_error(problem, z, tuning.is_bounded)
        return known[key]

    with _remembering(), OneBlasThread():
        return np.array([error(contextlib.nullcontext()), *(error(SWITCHES[s]()) for s in steps)])


def synthetic(
    function: Callable[[np.ndarray], np.ndarray],
    n: int,
    d: int,
    noise: float = 0.05,
    draw: str = "normal",
    seed: int = 0,
    **settings: Any,
) -> Problem:
    rng = np.random.default_rng([7, seed])
    X = getattr(rng, draw)(size=(n + 2000, d))
    truth = function(X)[:, None]
    Y = truth[:n] + noise * rng.normal(size=(n, 1))
    return Problem(X[:n], Y, X[n:], truth[n:], np.zeros(d, bool), **settings)


def avron(seed: int) -> Problem:
    """The low-dimensional problem of Avron et al. (2017), at 100 frequencies."""
    x = np.linspace(-5, 5, 400)[:, None] / (2 * np.pi)
    truth = np.sin(6 * x) + np.sin(60 * np.exp(x))
    Y = truth + 0.3 * np.random.default_rng(seed).normal(size=x.shape)
    return Problem(x, Y, x, truth, np.zeros(1, bool), Gaussian(0.0280443), False, 200)


@functools.lru_cache(maxsize=1)
def _read(file: str, column: str, inputs: tuple[str, ...]) -> Any:
    import pandas as pd

    if file.endswith(".npz"):
        stored = np.load(shared_data(file))
        return pd.DataFrame(stored["images"].reshape(10_000, -1)).assign(target=stored["labels"])
    if file.endswith(".csv"):
        return pd.read_csv(shared_data(file), sep=";" if "wine" in file else ",").dropna()
    table = pd.read_parquet(shared_data(file), columns=[*inputs, column] if inputs else None)
    return table.dropna().sample(frac=min(1, 100_000 / len(table)), random_state=0)


def table(
    file: str,
    column: str = "target",
    inputs: tuple[str, ...] = (),
    *,
    classes: bool = False,
    noise_columns: int = 0,
    n_rows: int = _FITTED_ROWS,
    seed: int = 0,
    **settings: Any,
) -> Problem:
    import pandas as pd

    rng, rows = np.random.default_rng(seed), _read(file, column, inputs)
    n_test = min(_TEST_ROWS, len(rows) // 3)
    rows = rows.iloc[rng.permutation(len(rows))[: n_test + n_rows]]
    Y = (pd.get_dummies(rows[column]) if classes else rows[[column]]).to_numpy(float)
    X = pd.get_dummies(rows.drop(columns=column)).to_numpy(float)
    X = np.hstack([X, rng.normal(size=(len(X), noise_columns))])
    indicators = np.isin(X, (0, 1)).all(axis=0)
    return Problem(X[n_test:], Y[n_test:], X[:n_test], Y[:n_test], indicators, **settings)


def _few_factors(seed: int) -> Problem:
    """Three factors, each spread thinly over 300 noisy columns, as in images."""
    made = synthetic(lambda X: X[:, 0] * X[:, 1] + np.cos(X[:, 2]), 800, 3, seed=seed)
    rng = np.random.default_rng(seed)
    mix = rng.normal(size=(3, 300))
    X, X_test = (F @ mix + 2 * rng.normal(size=(len(F), 300)) for F in (made.X, made.X_test))
    return Problem(X, made.Y, X_test, made.Y_test, np.zeros(300, bool))


_real, _made = (functools.partial(functools.partial, make) for make in (table, synthetic))
_HOUSING = "california_housing.csv", "median_house_value"
_MODIS = "modis_lst.parquet", "TrueTemp", ("Lon", "Lat")
_SCHEDULE = "month", "day", "sched_dep_time", "dep_delay", "distance", "carrier", "origin", "dest"
_WAVES = np.random.default_rng(0).normal(size=(6, 10))

TABLES: dict[str, Callable[..., Problem]] = {
    "kin40k": _real("kin40k.parquet", "y"),
    "kin40k and 20 noise columns": _real("kin40k.parquet", "y", noise_columns=20),
    "California": _real(*_HOUSING),
    "California, a given sum": _real(*_HOUSING, kernel=Gaussian() + Matern(nu=0.5, columns=[0, 1])),
    "protein": _real("protein.parquet", "RMSD"),
    "bike": _real("bike.parquet"),
    "house16h": _real("house16h.parquet"),
    "pol": _real("pol.parquet"),
    "white wine": _real("winequality-white.csv", "quality"),
    "red wine": _real("winequality-red.csv", "quality"),
    "modis_lst": _real(*_MODIS),
    "modis_lst on a grid": _real(*_MODIS, n_rows=1000, grid=True),
    "flights": _real("flights.parquet", "arr_delay", _SCHEDULE),
    "adult": _real("adult.parquet", classes=True),
    "letter": _real("letter.parquet", classes=True),
    "covtype": _real("covtype.parquet", classes=True),
    "Fashion-MNIST": _real("fashion_mnist_10k.npz", classes=True, standardize=False, n_rows=3000),
}
# The kinds of data that the steps are meant for.
MADE: dict[str, Callable[..., Problem]] = {
    "Avron et al.": avron,
    "a fast wiggle": _made(lambda X: np.sin(120 * X[:, 0]), 2000, 1, draw="uniform"),
    "a trend and a wiggle": _made(lambda X: X.sum(axis=1) + np.sin(3 * X[:, 0]), 2000, 12),
    "Cauchy columns": _made(
        lambda X: np.sin(np.arcsinh(X[:, 0])) * np.tanh(X[:, 1]), 800, 3, draw="standard_cauchy"
    ),
    "log-normal columns": _made(
        lambda X: np.sin(np.log(X[:, 0] * X[:, 1])), 2000, 2, draw="lognormal"
    ),
    "detail near the middle": _made(lambda X: np.tanh(3 * X).prod(axis=1), 1000, 2),
    "steps and kinks": _made(lambda X: (np.abs(X) + np.sign(X)).sum(axis=1), 2000, 5),
    "1 of 4 columns": _made(lambda X: np.sin(2 * X[:, 0]), 200, 4, 0.5),
    "5 of 16 columns": _made(lambda X: np.cos(X[:, :5] @ _WAVES[:5] / 2).sum(axis=1), 2500, 16),
    "3 factors in 300 columns": _few_factors,
    "an oblique wave": _made(lambda X: np.sin(X.sum(axis=1)), 300, 4, 0.3),
    "a noisy oblique wave": _made(lambda X: np.sin(X[:, 0] + X[:, 1]), 400, 3, 0.7),
    "ten waves": _made(lambda X: np.cos(X @ _WAVES).sum(axis=1), 6000, 6),
    "detail in two columns": _made(
        lambda X: (
            np.sin(X).sum(axis=1)
            + (2 * X[:, :2]).sum(axis=1)
            + np.sin(12 * X[:, :2]).prod(axis=1) / 2
        ),
        *(2000, 5),
        draw="uniform",
    ),
    "a sum with a useless term": _made(
        lambda X: np.sin(3 * X[:, 0]),
        *(400, 5, 0.2),
        kernel=Gaussian(columns=[0]) + Matern(nu=0.5, columns=[1, 2, 3, 4]),
    ),
    "a cone, on a grid": _made(
        lambda X: np.exp(-2 * np.linalg.norm(X, axis=1)), 200, 2, 0.005, grid=True
    ),
    "stripes, on a grid": _made(
        lambda X: np.sin(20 * X[:, 0]) + X[:, 1], 200, 2, draw="uniform", grid=True
    ),
}


@benchmark
def ridge_ablation(quick: bool) -> Report:
    n_features, n_seeds = (64, 1) if quick else (512, 3)
    problems = dict(list(MADE.items())[:2]) if quick else TABLES | MADE
    losses: dict[str, dict[str, float]] = {step: {} for step in SWITCHES}
    for name, make in problems.items():
        drawn = [make(seed=seed) for seed in range(n_seeds)]
        steps = [step for step in SWITCHES if step.startswith("grid") == drawn[0].grid]
        errors = np.array([ablate(one, steps, n_features, s) for s, one in enumerate(drawn)])
        ratios = np.exp(np.log(errors[:, 1:] / errors[:, :1]).mean(axis=0))
        for step, ratio in zip(steps, ratios, strict=True):
            losses[step][name] = 100 * float(ratio - 1)
        print(name, errors[:, 0], file=sys.stderr, flush=True)

    def extreme(pick: Callable[..., str], step: str, among: dict[str, Any]) -> str:
        own = {name: loss for name, loss in losses[step].items() if name in among}
        name = pick(own, key=own.get, default=None)
        return f"{own[name]:+,.1f}% ({name})" if name and abs(own[name]) >= 0.05 else "0"

    rows = [
        {
            "step": step,
            "largest gain on a table": extreme(max, step, TABLES),
            "smallest gain on a table": extreme(min, step, TABLES),
            "tables that gain 1%": sum(losses[step].get(name, 0) >= 1 for name in TABLES),
            "largest gain on made data": extreme(max, step, MADE),
        }
        for step in SWITCHES
    ]
    least = min(max(own.values()) for own in losses.values() if own)
    return Report(
        "Kernel ridge: what each tuning step gains",
        "A gain is the rise in test RMSE when that step alone is switched off, as a geometric mean "
        f"over {n_seeds} seeds, each with its own rows. The search is greedy, so on one table a "
        f"few percent either way can be luck. Tuning sees up to {_PILOT_ROWS:,} rows, and is "
        f"judged by dense ridge with {n_features} features on up to {_FITTED_ROWS:,}; the grid's "
        "is judged by exact kernel ridge. Classes are one-hot targets. The tables are "
        f"{'; '.join(TABLES)}. Made data is of the kinds that the steps are meant for, and is "
        "scored without its noise.",
        rows,
        [target("The largest gain of the least useful step, %", least, at_least=1)],
    )

"""The GPU back end, beside the host's cores, a bare read and flash-kmeans.

Without a GPU these are skipped, except that ``--quick`` rehearses them at a tiny size through
``device="torch-cpu"``. Times from a rehearsal mean nothing.
"""

import functools
import importlib.util
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import zarr
from dask.system import CPU_COUNT

import streamrff as sr
from benchmarks import ridge_tables as tables
from benchmarks.clustering_data import squared_error
from benchmarks.harness import (
    Options,
    Report,
    UnavailableError,
    measure,
    scratch,
    target,
)
from streamrff.backends.devices import free_bytes
from streamrff.core.encoding import Encoding
from streamrff.core.outputs import RowFunction
from streamrff.core.scaling import Scaling
from streamrff.engine.apply import Output, apply_rows
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.geometry import Geometry

_COLUMNS, _FREQUENCIES, _CHUNK_ROWS = 16, 1024, 131_072
# Sines that one multiprocessor makes in a clock cycle, on every card since Volta.
_SINES_PER_CYCLE = 16


@dataclass(frozen=True)
class Card:
    device: str
    name: str
    shrink: int  # divides the numbers of rows

    @classmethod
    def find(cls, quick: bool) -> "Card":
        if not all(map(importlib.util.find_spec, ("torch", "triton"))):
            raise UnavailableError("it needs the extra gpu")
        import torch

        if torch.cuda.is_available():
            card = cls("cuda", torch.cuda.get_device_name(), 25 if quick else 1)
        elif quick:
            card = cls("torch-cpu", "no GPU (a rehearsal)", 25_000)
        else:
            raise UnavailableError("there is no GPU here")
        free_bytes(card.device)  # loads the back end
        return card

    @property
    def is_real(self) -> bool:
        return self.device == "cuda"

    def seconds(self, work: Callable[[], Any], repeats: int = 2) -> tuple[Any, float]:
        """The best of some calls. The first pays for compiling."""
        run = measure(work, repeats=repeats if self.is_real else 1)
        return run.result, run.seconds


def gpu_passes(options: Options) -> Report:
    card = Card.find(options.quick)
    rows, findings = _kernels(card)
    n = 250_000_000 // card.shrink
    with scratch() as folder:
        X, y = _store(folder, n)
        jobs = {
            "sketch": lambda device: sr.sketch(X, random_state=0, device=device),
            "ridge, 2,048 features": lambda device: _ridge(2048, device).fit(X, y),
            "k-means, k = 20": lambda device: sr.CompressiveKMeans(
                20, random_state=0, device=device
            ).fit(X),
        }
        results = {}
        for name, job in jobs.items():
            read = card.seconds(lambda name=name: _read(X, *[y] * ("ridge" in name)))[1]
            theirs, host = card.seconds(functools.partial(job, "cpu"), 1)
            ours, seconds = card.seconds(functools.partial(job, card.device))
            results[name] = theirs, ours
            rows.append({"Work": f"{name}, from Zarr", "Million rows/s": n / seconds / 1e6})
            rows[-1] |= {"Limit": n / read / 1e6, "Host's cores": n / host / 1e6}
            findings.append(target(f"{name}: share of a bare read", read / seconds, at_least=0.7))
            findings.append(f"{name}: **{host / seconds:.3g}** times the host's cores.")
        findings += _agreement(results["sketch"], results["ridge, 2,048 features"])
        if card.is_real:
            findings.append(_within_budget(jobs["ridge, 2,048 features"], X.nbytes // 10))
    return Report(rows, [*findings, f"On {card.name}, reading on {CPU_COUNT} threads."])


def gpu_models(options: Options) -> Report:
    card = Card.find(options.quick)
    rows, findings = _labelling(card)
    n, size = 5_000_000 // card.shrink, 32_768 if card.is_real else 256
    (X, y), (new_X, new_y) = _rows(n, 0), _rows(min(n, 100_000), 1)
    model, seconds = card.seconds(lambda: _ridge(size, card.device, solver="cg").fit(X, y), 1)
    loss = np.mean((model.predict(new_X) - new_y) ** 2)
    rows.append({"Work": f"ridge, {size:,} features, {n:,} rows", "Seconds": seconds, "Loss": loss})
    findings.append(target("Seconds for that ridge", seconds, at_most=30))

    more, verdicts = _flights(card)
    return Report(rows + more, [*findings, *verdicts, f"On {card.name}."])


def _flights(card: Card) -> tuple[list[dict[str, Any]], list[str]]:
    """The default ridge on the host and on the card, and XGBoost on the card."""
    table = tables.load("flights3m")
    train, test = table[: max(2500, len(table.y) // card.shrink)].split()
    rows = []

    def timed(who: str, fit: Callable[[], Any], X: Any) -> dict[str, Any]:
        model, seconds = card.seconds(fit)
        loss = test.error(model.predict(X)) ** 2
        rows.append({"Work": f"flights3m, {who}", "Seconds": seconds, "Loss": loss})
        return rows[-1] | {"R2": 1 - loss / test.y.var()}

    timed("default ridge on the host", lambda: tables.ours(train, 0, device="cpu"), test.X)
    ours = timed("default ridge", lambda: tables.ours(train, 0, device=card.device), test.X)
    findings = [target("Seconds for flights3m", ours["Seconds"], at_most=10)]
    if importlib.util.find_spec("xgboost") is None:
        return rows, [*findings, f"Its R² is {ours['R2']:.3f}. XGBoost is not installed."]
    X = tables.with_categories(pd.concat([train.X, test.X], ignore_index=True))
    fits = {d: functools.partial(_xgboost, card, d, X[: len(train.y)], train.y) for d in (10, 14)}
    best = max(timed(f"XGBoost, depth {d}", fits[d], X[len(train.y) :])["R2"] for d in fits)
    return rows, [*findings, target("Its R², against XGBoost's", ours["R2"], at_least=best)]


def _xgboost(card: Card, depth: int, X: Any, y: np.ndarray) -> Any:
    import xgboost

    held = min(50_000, len(y) // 10)
    model = xgboost.XGBRegressor(
        n_estimators=20_000,
        learning_rate=0.1,
        max_depth=depth,
        max_bin=1024,
        early_stopping_rounds=50,
        enable_categorical=True,
        device="cuda" if card.is_real else "cpu",
    )
    return model.fit(X[held:], y[held:], eval_set=[(X[:held], y[:held])], verbose=False)


def _kernels(card: Card) -> tuple[list[dict[str, Any]], list[str]]:
    import torch

    from streamrff.backends.gpu import launches

    n, place = 50_000_000 // card.shrink, card.device.removeprefix("torch-")
    U = torch.randn(n, _COLUMNS, device=place)
    turns = torch.randn(_COLUMNS, _FREQUENCIES, device=place) / 25
    weight = torch.ones(n, dtype=torch.float64, device=place)
    basis = torch.randn(2 * _FREQUENCIES, 4, dtype=torch.float64, device=place)

    def sketch() -> Any:
        return launches.sum_phasors(U, turns, weight).cpu()

    def residuals() -> Any:
        return launches.sum_phasors(
            U, turns, weight - launches.project(U, turns, basis)[:, 0]
        ).cpu()

    limit = np.nan
    if card.is_real:
        properties = torch.cuda.get_device_properties()
        cycles = properties.multi_processor_count * properties.clock_rate * 1e3
        limit = cycles * _SINES_PER_CYCLE / (2 * _FREQUENCIES)
    rows, findings = [], []
    for name, work in (("sketch kernel", sketch), ("residual kernels", residuals)):
        rate = n / card.seconds(work, 4)[1]
        rows.append({"Work": name, "Million rows/s": rate / 1e6, "Limit": limit / 1e6})
        findings.append(target(f"The {name}: share of the limit", rate / limit, at_least=0.5))
    return rows, findings


def _labelling(card: Card) -> tuple[list[dict[str, Any]], list[str]]:
    import torch

    n, d, k = 10_000_000 // card.shrink, 384, 10_000 if card.is_real else 200
    rng = np.random.default_rng(0)
    points = (rng.normal(size=(k, d)) / np.sqrt(d)).astype(np.float16)
    place, X = card.device.removeprefix("torch-"), np.empty((n, d), np.float16)
    held = torch.from_numpy(points).to(place)
    for part in np.array_split(X, 1 + n // 10**6):  # noise as long as a centre
        own = held[torch.randint(k, (len(part),), device=place)]
        part[:] = (own + torch.randn_like(own) / d**0.5).cpu().numpy()
    centers = Centers(Geometry(Scaling.identity(d)), points.astype(np.float64))

    def labels(rows: np.ndarray, device: str) -> np.ndarray:
        function = RowFunction(Encoding(d, np.zeros(d)), "raise", centers.labels, device=device)
        return apply_rows(rows, function, Output("cluster"))

    found, seconds = card.seconds(lambda: labels(X, card.device))
    wrong = np.count_nonzero(found[:500_000] != labels(X[:500_000], "cpu"))
    rows = [{"Work": f"labels of {n:,} x {d}, k = {k:,}", "Seconds": seconds}]
    findings = [target("Of the first 500,000 labels, unlike the host's", wrong, at_most=0)]
    model = sr.CompressiveKMeans(k, random_state=0, device=card.device)
    fit = card.seconds(lambda: model.fit(X), 1)[1]
    rows.append({"Work": "k-means of them", "Seconds": fit})
    if card.is_real and importlib.util.find_spec("flash_kmeans"):
        from flash_kmeans import kmeans_largeN

        pinned = torch.from_numpy(X).pin_memory()
        step = functools.partial(kmeans_largeN, pinned, k, max_iters=1, init_centroids=held)
        peer = card.seconds(lambda: step(device=torch.device("cuda"))[1].cpu())[1]
        rows.append({"Work": "one step of flash-kmeans", "Seconds": peer})
        findings.append(target("Our time over flash-kmeans'", seconds / peer, at_most=1))
        steps = functools.partial(kmeans_largeN, pinned, k, max_iters=25, tol=0)
        theirs, peer = card.seconds(lambda: steps(device=torch.device("cuda"))[1].cpu().numpy(), 1)
        ratio = squared_error(X[::100], model.cluster_centers_) / squared_error(X[::100], theirs)
        rows.append({"Work": "25 steps of flash-kmeans", "Seconds": peer})
        findings.append(target("The fit's speed over those", peer / fit, at_least=2))
        findings.append(target("Its squared error over theirs", ratio, at_most=1.005))
    else:
        findings.append("flash-kmeans was not run.")
    return rows, findings


def _agreement(sketches: tuple[Any, Any], ridges: tuple[Any, Any]) -> list[str]:
    apart = float(np.abs(sketches[0].values - sketches[1].values).max())
    X, y = _rows(2000, 2**31)
    host, device = (np.mean((model.predict(X) - y) ** 2) for model in ridges)
    return [
        target("The sketches' largest difference", apart, at_most=1e-6),
        target("Ridge's test loss against the host's", abs(device / host - 1), at_most=0.003),
    ]


def _within_budget(job: Callable[[str], Any], budget: int) -> str:
    import torch

    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()
    with dask.config.set({"streamrff.device-memory-limit": (budget := max(budget, 10**9))}):
        job("cuda")
    what = f"Ridge's peak on the device, over a budget of {budget / 1e9:.2g} GB"
    return target(what, torch.cuda.max_memory_reserved() / budget, at_most=1)


def _ridge(n_features: int, device: str, **more: Any) -> Any:
    return sr.KernelRidge(
        bandwidth=4.0, alpha=10.0, n_features=n_features, random_state=0, device=device, **more
    )


def _rows(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    centers, rng = (
        np.random.default_rng(0).normal(0, 3, (20, _COLUMNS)),
        np.random.default_rng(seed),
    )
    X = centers.astype("f4")[rng.integers(20, size=n)] + rng.standard_normal((n, _COLUMNS), "f4")
    return X, np.sin(X[:, 0]) + X[:, 1] * X[:, 2] / 9 + rng.standard_normal(n, "f4") / 10


def _store(folder: Path, n: int) -> tuple[Any, Any]:
    X, y = (
        zarr.create_array(folder / name, shape=(n, *rest), chunks=(_CHUNK_ROWS, *rest), dtype="f4")
        for name, rest in (("X", (_COLUMNS,)), ("y", ()))
    )

    def write(start: int) -> None:
        rows = slice(start, min(n, start + _CHUNK_ROWS))
        X[rows], y[rows] = _rows(rows.stop - start, start + 2)

    _each_chunk(write, n)
    return X, y


def _read(*arrays: Any) -> None:
    _each_chunk(lambda i: [len(a[i : i + _CHUNK_ROWS]) for a in arrays], arrays[0].shape[0])


def _each_chunk(function: Callable[[int], Any], n: int) -> None:
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(function, range(0, n, _CHUNK_ROWS)))

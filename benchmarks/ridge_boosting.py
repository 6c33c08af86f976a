"""Default ridge beside LightGBM, CatBoost and the last release."""

import importlib.util
import json
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import ridge_ids as ids
from benchmarks import ridge_tables as tables
from benchmarks.harness import ROOT, Report, UnavailableError, benchmark, scratch, target

_RELEASE = "9500bac"
_SMALL = (
    *("red wine", "white wine", "Fashion-MNIST", "pol", "elevators", "bike", "magic", "letter"),
    *("California", "house16h", "credit_default", "adult", "kin40k", "bank", "protein"),
    *("diamonds", "sleep"),
)
_LARGE = "sgemm", "brfss_heart", "flights", "beijing_pm25", "covtype", "fremtpl2", "flights3m"


def _fit_here(who: str, name: str, n_rows: int | None, seed: int) -> dict[str, float]:
    train, test = (ids.load(name, seed=seed) if name in ids.TABLES else tables.load(name)).split()
    fit = {"LightGBM": tables.boosted, "CatBoost": ids.catboost}.get(who, tables.ours)
    began = time.process_time()
    model = fit(train[:n_rows], seed)
    seconds = time.process_time() - began
    answers = tables.answers(model, tables.with_categories(test.X) if who == "LightGBM" else test.X)
    found = {"loss": test.error(answers), "seconds": seconds}
    if test.loss == "logistic":
        return found | {"error": float(np.mean(model.classes_[answers.argmax(axis=1)] != test.y))}
    return found | {"R2": 1 - found["loss"] ** 2 / test.y.var()}


def _medians(
    fits: list[tuple[str, str, int | None]], quick: bool, release: Path | None = None
) -> dict[tuple[str, str, int | None], dict[str, Any]]:
    """Each (who, table, rows) in a process of its own, one for each core at a time."""

    def run(fit: tuple[str, str, int | None]) -> dict[str, Any]:
        who, name, n_rows = fit

        count = 1 if quick or name in _LARGE else 3
        job = [[who, name, 3000 if quick else n_rows, seed] for seed in range(count)]
        folder = release if who == "release" else ROOT
        environment = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-m", __name__, json.dumps(job)]
        seeds = json.loads(subprocess.check_output(command, env=environment, cwd=folder))
        print(*fit, seeds, file=sys.stderr, flush=True)
        medians = {key: float(np.median([one[key] for one in seeds])) for key in seeds[0]}
        return medians | {"losses": np.array([one["loss"] for one in seeds])}

    for name in {name for _, name, _ in fits} - set(ids.TABLES):
        tables.load(name)  # or the benchmark is skipped
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return dict(zip(fits, pool.map(run, fits), strict=True))


def _shown(found: dict[str, Any]) -> str:
    more = f", {found['error']:.2%} wrong" if "error" in found else ""
    return f"{found['loss']:,.{max(0, 3 - int(np.floor(np.log10(found['loss']))))}f}{more}"


@benchmark
def ridge_real_tables(quick: bool) -> Report:
    names, everyone = (*_SMALL, *_LARGE), ("streamrff", "release", "LightGBM")
    names = ("bike", "covtype", "flights3m") if quick else names
    fits = [(who, name, None) for name in reversed(names) for who in everyone]
    with scratch() as release:
        archive = subprocess.run(["git", "archive", _RELEASE, "streamrff"], capture_output=True)
        if archive.returncode:
            raise UnavailableError("the release is read from the git history")
        subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
        found = _medians(
            [f for f in fits if f[:2] != ("LightGBM", "Fashion-MNIST")], quick, release
        )

    def ratios(who: str, key: str, among: tuple[str, ...] = names) -> np.ndarray:
        shared = [n for n in among if (who, n, None) in found]
        return np.array(
            [np.mean(found["streamrff", n, None][key] / found[who, n, None][key]) for n in shared]
        )

    def geometric_mean(values: np.ndarray) -> float:
        return float(np.exp(np.log(values).mean()))

    rows = []
    for name, ratio in zip(names, ratios("release", "losses"), strict=True):
        own = {who: found[who, name, None] for who in everyone if (who, name, None) in found}
        seconds = ", ".join(f"{one['seconds']:.1f}" for one in own.values())
        shown = {who: _shown(one) for who, one in own.items()}
        rows.append(
            {"table": name} | shown | {"over the release": f"{ratio:.3f}", "seconds": seconds}
        )
    gains, covtype = ratios("release", "losses"), found["streamrff", "covtype", None]
    small, large = (ratios("release", "seconds", among) for among in (_SMALL, _LARGE))
    findings = [
        target("Loss over the release's, in geometric mean", geometric_mean(gains), at_most=0.96),
        target("The worst table", gains.max(), at_most=1.03),
        target("Loss over LightGBM's", geometric_mean(ratios("LightGBM", "losses")), at_most=1),
        target("`covtype`, error in %", 100 * covtype["error"], at_most=2.6),
        target("`flights3m`, R²", found["streamrff", "flights3m", None]["R2"], at_least=0.53),
        target("Time over the release's, under 100,000 rows", geometric_mean(small), at_most=0.5),
        target("The same, above", geometric_mean(large), at_most=1),
    ]
    method = (
        f"{tables.RULES} The release is commit {_RELEASE}. Under 100,000 fitted rows (down to "
        "`sleep`), figures are medians of 3 seeds, and the ratio is their mean; above, there is "
        "one seed. Times are CPU seconds on one thread. The loss is the RMSE, the log loss, or the "
        "mean Poisson deviance."
    )
    return Report("Kernel ridge against LightGBM", method, rows, findings)


@benchmark
def ridge_id_columns(quick: bool) -> Report:
    if not importlib.util.find_spec("catboost"):
        raise UnavailableError("CatBoost is not installed")
    everyone = "streamrff", "CatBoost"
    found = _medians([(who, name, None) for name in ids.TABLES for who in everyone], quick)
    rows, findings = [], []
    for name in ids.TABLES:
        own, peer = (found[who, name, None] for who in everyone)
        seconds = {"streamrff's seconds": own["seconds"], "CatBoost's": peer["seconds"]}
        rows.append({"table": name, "streamrff": _shown(own), "CatBoost": _shown(peer)} | seconds)
        ratio = np.mean(own["losses"] / peer["losses"])
        findings.append(target(f"`{name}`, mean loss over CatBoost's", ratio, at_most=1))
    method = (
        f"{ids.ABOUT} A fifth of the rows are the test. CatBoost has its defaults, is told which "
        "columns are ids, and stops early on a tenth of the rows. Figures are medians over 3 "
        "tables of each kind, and times are CPU seconds on one thread."
    )
    return Report("Kernel ridge against CatBoost: id columns", method, rows, findings)


def _warm_up() -> None:
    """Loads the compiled code."""
    import pandas as pd

    X = np.random.default_rng(0).normal(size=(5500, 5))
    tables.ours(tables.Rows(pd.DataFrame(X[:1500]), np.floor(X[:1500, 0])), 0, n_features=128)
    tables.ours(tables.Rows(pd.DataFrame(X), np.floor(X[:, 0]) + X[::-1, 1]), 0, n_features=64)


if __name__ == "__main__":
    import dask

    warnings.simplefilter("ignore")
    dask.config.set(scheduler="sync")
    jobs = json.loads(sys.argv[1])
    if jobs[0][0] not in ("LightGBM", "CatBoost"):
        _warm_up()
    print(json.dumps([_fit_here(*job) for job in jobs]))

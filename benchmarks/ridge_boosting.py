"""Default ridge beside LightGBM, CatBoost and the first release."""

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

_RELEASE = "dfcb79d"
_METHOD = (
    f"{tables.RULES} Figures are medians of 3 seeds, and times are CPU seconds on one thread. The "
    "loss is the RMSE, the log loss, or the mean Poisson deviance."
)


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

        job = [[who, name, 3000 if quick else n_rows, seed] for seed in range(1 if quick else 3)]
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
def ridge_large_tables(quick: bool) -> Report:
    whole = [(name, None) for name in ("flights3m", "covtype", "flights", "fremtpl2")]
    cases = [*whole, ("flights3m", 1_000_000), ("flights3m", 100_000)]
    found = _medians([(who, *case) for case in cases for who in ("streamrff", "LightGBM")], quick)
    rows, pairs = (
        [],
        {case: (found["streamrff", *case], found["LightGBM", *case]) for case in cases},
    )
    for (name, n_rows), pair in pairs.items():
        shown = [f"R² {one['R2']:.3f}" if name == "flights3m" else _shown(one) for one in pair]
        rows.append(
            {"table": name + (f", {n_rows:,} rows" if n_rows else "")}
            | dict(zip(("streamrff", "LightGBM"), shown, strict=True))
            | {"streamrff's seconds": pair[0]["seconds"], "LightGBM's": pair[1]["seconds"]}
        )
    seconds = np.sum([[one["seconds"] for one in pairs[case]] for case in whole], axis=0)
    findings = [
        target("`flights3m`, R²", pairs[cases[0]][0]["R2"], at_least=0.46),
        *(
            target(f"Its lead in R² at {n:,} rows", a["R2"] - b["R2"], at_least=-0.02)
            for (_, n), (a, b) in list(pairs.items())[4:]
        ),
        target("`covtype`, error in %", 100 * pairs[cases[1]][0]["error"], at_most=3.3),
        *(
            target(f"`{name}`, loss over LightGBM's", a["loss"] / b["loss"], at_most=1)
            for (name, _), (a, b) in list(pairs.items())[2:4]
        ),
        target("The four whole tables, time over LightGBM's", seconds[0] / seconds[1], at_most=1.5),
    ]
    return Report("Kernel ridge against LightGBM: large tables", _METHOD, rows, findings)


@benchmark
def ridge_small_tables(quick: bool) -> Report:
    common = ["protein", "house16h", "adult", "California", "bike", "white wine", "red wine"]
    smooth, everyone = ["kin40k", "pol", "letter", "Fashion-MNIST"], ("streamrff", "release")
    fits = [(who, name, None) for name in smooth + common for who in (*everyone, "LightGBM")]
    with scratch() as release:
        archive = subprocess.run(["git", "archive", _RELEASE, "streamrff"], capture_output=True)
        if archive.returncode:
            raise UnavailableError("the first release is read from the git history")
        subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
        found = _medians([f for f in fits if f[:2] != ("LightGBM", smooth[-1])], quick, release)

    def ratios(names: list[str], who: str, key: str) -> np.ndarray:
        return np.array(
            [found["streamrff", n, None][key] / found[who, n, None][key] for n in names]
        )

    rows = []
    for name in common + smooth:
        own = {who: one for (who, table, _), one in found.items() if table == name}
        seconds = ", ".join(f"{one['seconds']:.1f}" for one in own.values())
        rows.append({"table": name} | {k: _shown(v) for k, v in own.items()} | {"seconds": seconds})
    behind, slower = ratios(common, "LightGBM", "loss"), ratios(common, "release", "seconds")
    findings = [
        target(
            "The first seven: loss over LightGBM's", np.exp(np.log(behind).mean()), at_most=1.01
        ),
        target("The worst of them", behind.max(), at_most=1.03),
        target("The worst seed", ratios(common, "LightGBM", "losses").max(), at_most=1.06),
        target("Their time over the release's, at worst", slower.max(), at_most=1.5),
        target(
            "The last four: loss over the release's, at worst",
            ratios(smooth, "release", "loss").max(),
            at_most=1.03,
        ),
    ]
    method = f"{_METHOD} The release is commit {_RELEASE}, which has the tuned kernel alone."
    return Report("Kernel ridge against LightGBM: small tables", method, rows, findings)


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
    tables.ours(tables.Rows(pd.DataFrame(X), np.floor(X[:, 0]) + X[::-1, 1]), 0, n_features=128)


if __name__ == "__main__":
    import dask

    warnings.simplefilter("ignore")
    dask.config.set(scheduler="sync")
    jobs = json.loads(sys.argv[1])
    if jobs[0][0] not in ("LightGBM", "CatBoost"):
        _warm_up()
    print(json.dumps([_fit_here(*job) for job in jobs]))

"""Default ridge beside LightGBM, CatBoost and the last release."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks import ridge_ids as ids
from benchmarks import ridge_tables as tables
from benchmarks.harness import (
    ROOT,
    Options,
    Report,
    UnavailableError,
    one_thread_each,
    require,
    scratch,
    target,
)

_RELEASE = "9500bac"
# The release's fits of each table, as --full last measured them.
_RECORD = Path(__file__).with_name("release.jsonl")
_SMALL = (
    *("red wine", "white wine", "Fashion-MNIST", "pol", "elevators", "bike", "magic", "letter"),
    *("California", "house16h", "credit_default", "adult", "kin40k", "bank", "protein"),
    *("diamonds", "sleep"),
)
_LARGE = "sgemm", "brfss_heart", "flights", "beijing_pm25", "covtype", "fremtpl2", "flights3m"

Fits = list[dict[str, float]]  # the figures of each seed


def ridge_real_tables(options: Options) -> Report:
    require("lightgbm")
    names = ("bike", "covtype", "flights3m") if options.quick else (*_SMALL, *_LARGE)
    for name in names:
        tables.load(name)  # or the benchmark is skipped
    seeds = {name: 1 if options.quick or name in _LARGE else 3 for name in names}
    if options.full:
        _record_release(seeds)
    jobs = {}
    for name in reversed(names):  # the longest first, so that the cores finish together
        jobs["streamrff", name] = seeds[name]
        if name != "Fashion-MNIST":
            jobs["LightGBM", name] = seeds[name] if options.full else 1
    found = _run(jobs, options.quick)
    for record in map(json.loads, _RECORD.read_text().splitlines()):
        found["release", record["table"]] = record["fits"]

    def ratios(who: str, key: str, among: tuple[str, ...] = names) -> list[float]:
        shared = [name for name in among if name in names and (who, name) in found]
        return [_ratio(found["streamrff", name], found[who, name], key) for name in shared]

    rows, gains = [], ratios("release", "loss")
    for name, gain in zip(names, gains, strict=True):
        everyone = ("streamrff", "release", "LightGBM")
        own = {who: found[who, name] for who in everyone if (who, name) in found}
        seconds = ", ".join(f"{_median(fits, 'seconds'):.1f}" for fits in own.values())
        row = {"table": name} | {who: _shown(fits) for who, fits in own.items()}
        rows.append(row | {"over the release": f"{gain:.3f}", "seconds": seconds})
    wrong, r2 = (found["streamrff", name][0] for name in ("covtype", "flights3m"))
    small, large = (gmean(ratios("release", "seconds", among)) for among in (_SMALL, _LARGE))
    findings = [
        target("Loss over the release's, in geometric mean", gmean(gains), at_most=0.96),
        target("The worst table", max(gains), at_most=1.03),
        target("Loss over LightGBM's", gmean(ratios("LightGBM", "loss")), at_most=1),
        target("`covtype`, error in %", 100 * wrong["error"], at_most=2.6),
        target("`flights3m`, R²", r2["R2"], at_least=0.53),
        target("Time over the release's, under 100,000 rows", small, at_most=0.5),
        target("The same, above", large, at_most=1),
    ]
    return Report(rows, findings)


def ridge_id_columns(options: Options) -> Report:
    require("catboost")
    names, everyone = ids.TABLES[: 1 if options.quick else None], ("streamrff", "CatBoost")
    seeds = 3 if options.full else 1
    found = _run({(who, name): seeds for who in everyone[::-1] for name in names}, options.quick)
    rows, findings = [], []
    for name in names:
        own, peer = (found[who, name] for who in everyone)
        row = {"table": name, "streamrff": _shown(own), "CatBoost": _shown(peer)}
        seconds = ", ".join(f"{_median(fits, 'seconds'):.1f}" for fits in (own, peer))
        rows.append(row | {"seconds": seconds})
        ratio = _ratio(own, peer, "loss")
        findings.append(target(f"`{name}`, loss over CatBoost's", ratio, at_most=1))
    return Report(rows, findings)


def _record_release(seeds: dict[str, int]) -> None:
    command = ["git", "archive", _RELEASE, "streamrff"]
    archive = subprocess.run(command, capture_output=True, cwd=ROOT)
    if archive.returncode:
        raise UnavailableError("the release is read from the git history")
    with scratch() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        jobs = {("release", name): seeds[name] for name in reversed(seeds)}
        found = sorted(_run(jobs, False, str(folder)).items())
    _RECORD.write_text("".join(json.dumps({"table": n, "fits": f}) + "\n" for (_, n), f in found))


def _run(
    seeds: dict[tuple[str, str], int], quick: bool, package: str | None = None
) -> dict[tuple[str, str], Fits]:
    """Fit each (who, table) with that many seeds."""
    with one_thread_each(tables.warm_up, package) as pool:
        futures = {
            job: [pool.submit(_fit, *job, seed, quick) for seed in range(count)]
            for job, count in seeds.items()
        }
        return {job: [future.result() for future in own] for job, own in futures.items()}


def _fit(who: str, name: str, seed: int, quick: bool) -> dict[str, float]:
    train, test = (ids.load(name, seed=seed) if name in ids.TABLES else tables.load(name)).split()
    if quick:
        train, test = train[:1000], test[:3000]
    fit = {"LightGBM": tables.boosted, "CatBoost": ids.catboost}.get(who, tables.ours)
    began = time.process_time()
    model = fit(train, seed)
    seconds = time.process_time() - began
    answers = tables.answers(model, tables.with_categories(test.X) if who == "LightGBM" else test.X)
    found = {"loss": float(test.error(answers)), "seconds": seconds}
    if test.loss == "logistic":
        found["error"] = float(np.mean(model.classes_[answers.argmax(axis=1)] != test.y))
    elif test.loss == "squared":
        found["R2"] = float(1 - found["loss"] ** 2 / test.y.var())
    print(who, name, seed, found, file=sys.stderr, flush=True)
    return found


def _median(fits: Fits, key: str) -> float:
    return float(np.median([one[key] for one in fits]))


def _ratio(ours: Fits, theirs: Fits, key: str) -> float:
    """The mean over the seeds. A peer's only seed stands for all of them."""
    return float(np.mean(np.divide([one[key] for one in ours], [one[key] for one in theirs])))


def _shown(fits: Fits) -> str:
    loss = _median(fits, "loss")
    more = f", {_median(fits, 'error'):.2%} wrong" if "error" in fits[0] else ""
    return f"{loss:,.{max(0, 3 - int(np.floor(np.log10(loss))))}f}{more}"

"""What each part of a default ridge fit gains: the test loss when it alone is switched off."""

import contextlib
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any
from unittest import mock

import dask

from benchmarks import ridge_tables as tables
from benchmarks.harness import Report, benchmark, target
from benchmarks.ridge_ablation import SWITCHES
from streamrff.methods.ridge import method
from streamrff.methods.ridge.learning import choice, styles

_MOST_ROWS = 50_000


def _without(style: styles.Style) -> Callable[[], Any]:
    others = tuple(one for one in styles.STYLES if one is not style)
    return lambda: mock.patch.object(styles, "STYLES", others)


_STYLES = {f"the {style.name} style": _without(style) for style in styles.STYLES}
_LEARNING = {
    "learnt phases, with their cells": lambda: mock.patch.object(choice, "FEWEST_ROWS", 10**9),
    "the tuned kernel": lambda: mock.patch.object(choice, "_HOPELESS", -1e9),
    "cells": lambda: mock.patch.object(choice, "_cells", lambda *_: None),
    "fine cells": lambda: mock.patch.object(choice, "_FINE_CELLS", 0),
    **_STYLES,
}
# The steps of tuning that learnt phases might have made useless.
_TUNING = {
    f"tuning's {name}": SWITCHES[name]
    for name in ("short-range term", "warp of long-tailed columns")
}
_PARTS = _LEARNING | _TUNING


@dataclass(frozen=True)
class _Case:
    table: str
    parts: tuple[str, ...] = tuple(_PARTS)
    most_rows: int = _MOST_ROWS
    precision: str = "auto"


_CASES = {
    "flights3m, a million rows": _Case("flights3m", tuple(_STYLES), 1_000_000),
    "flights, all rows": _Case("flights", tuple(_STYLES), 1_000_000),
    **{t: _Case(t) for t in ("flights3m", "California", "bike", "house16h", "pol", "white wine")},
    "California, float64": _Case("California", tuple(_TUNING), precision="float64"),
}


def _gains(case: _Case, quick: bool) -> dict[str, float]:
    warnings.simplefilter("ignore")
    dask.config.set(scheduler="sync")
    (train, test), designs = tables.load(case.table).split(), []
    train, design = train[: 1500 if quick else case.most_rows], method.design_ridge
    settings = {"n_features": 128 if quick else 2048, "precision": case.precision}

    def tuned_once(*arguments: Any) -> Any:
        designs[:] = designs or [design(*arguments)]
        return designs[0]

    def loss(part: str | None) -> float:
        tune, switch = design if part in _TUNING else tuned_once, _PARTS.get(part)
        with (switch or contextlib.nullcontext)(), mock.patch.object(method, "design_ridge", tune):
            model = tables.ours(train, 0, **settings)
        return test.error(tables.answers(model, test.X))

    whole = loss(None)
    return {part: loss(part) / whole - 1 for part in case.parts}


@benchmark
def ridge_parts(quick: bool) -> Report:
    for case in _CASES.values():
        tables.load(case.table)  # or the benchmark is skipped
    with ProcessPoolExecutor() as pool:
        found = pool.map(_gains, _CASES.values(), [quick] * len(_CASES))
        gains = dict(zip(_CASES, found, strict=True))
    rows = [
        {"part": part} | {name: f"{own[part]:+.1%}" for name, own in gains.items() if part in own}
        for part in _PARTS
    ]
    least = min(max(own[part] for own in gains.values() if part in own) for part in _PARTS)
    return Report(
        "Kernel ridge: what each part of a fit gains",
        "The rise in test RMSE when one part is switched off, with one seed, so about 1% either "
        f"way is luck. Tables have up to {_MOST_ROWS:,} rows, but the fine and crossed styles are "
        "meant for more. Settings are the defaults, except that `precision='float64'` turns "
        "learnt phases off, and so shows what tuning does for such fits.",
        rows,
        [target("The largest gain of the least useful part, %", 100 * least, at_least=1)],
    )

"""What each part of a default ridge fit gains: the test loss when it alone is switched off."""

import contextlib
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import dask

from benchmarks import ridge_tables as tables
from benchmarks.harness import Report, benchmark, target
from benchmarks.ridge_ablation import SWITCHES
from streamrff.methods.ridge import method
from streamrff.methods.ridge.learning import choice, styles

_TABLES = ("flights3m", "California", "bike", "house16h", "pol", "white wine")
_MOST_ROWS = 50_000


def _without(style: styles.Style) -> Callable[[], Any]:
    others = tuple(one for one in styles.STYLES if one is not style)
    return lambda: mock.patch.object(styles, "STYLES", others)


_LEARNING = {
    "learnt phases, with their cells": lambda: mock.patch.object(choice, "FEWEST_ROWS", 10**9),
    "the tuned kernel": lambda: mock.patch.object(choice, "_HOPELESS", -1e9),
    "cells": lambda: mock.patch.object(choice, "_cells", lambda *_: None),
    "fine cells": lambda: mock.patch.object(choice, "_FINE_CELLS", 0),
    **{f"the {style.name} style": _without(style) for style in styles.STYLES},
}
# The steps of tuning that learnt phases might have made useless.
_TUNING = {name: SWITCHES[name] for name in ("short-range term", "warp of long-tailed columns")}


def _gains(job: tuple[str, bool]) -> dict[str, float]:
    warnings.simplefilter("ignore")
    dask.config.set(scheduler="sync")
    (train, test), designs = tables.load(job[0]).split(), []
    train, design = train[: 1500 if job[1] else _MOST_ROWS], method.design_ridge

    def tuned_once(*arguments: Any) -> Any:
        designs[:] = designs or [design(*arguments)]
        return designs[0]

    def loss(switch: Callable[[], Any], tune: Callable[..., Any]) -> float:
        with switch(), mock.patch.object(method, "design_ridge", tune):
            model = tables.ours(train, 0, n_features=128 if job[1] else 2048)
        return test.error(tables.answers(model, test.X))

    whole = loss(contextlib.nullcontext, tuned_once)
    found = {name: loss(switch, tuned_once) for name, switch in _LEARNING.items()}
    found |= {f"tuning's {name}": loss(switch, design) for name, switch in _TUNING.items()}
    return {name: value / whole - 1 for name, value in found.items()}


@benchmark
def ridge_parts(quick: bool) -> Report:
    for name in _TABLES:
        tables.load(name)  # or the benchmark is skipped
    with ProcessPoolExecutor() as pool:
        gains = dict(zip(_TABLES, pool.map(_gains, [(t, quick) for t in _TABLES]), strict=True))
    parts = list(gains[_TABLES[0]])
    rows = [{"part": p} | {table: f"{own[p]:+.1%}" for table, own in gains.items()} for p in parts]
    least = min(max(own[part] for own in gains.values()) for part in parts)
    return Report(
        "Kernel ridge: what each part of a default fit gains",
        f"The rise in test RMSE when one part is switched off, with up to {_MOST_ROWS:,} rows and "
        "one seed, so about 1% either way is luck.",
        rows,
        [target("The largest gain of the least useful part, %", 100 * least, at_least=1)],
    )

"""The commands on saved files: merge, drift and info."""

from typing import Any

import numpy as np

import streamrff
from streamrff.cli.drawing import draw, draw_result, guard_plot
from streamrff.cli.messages import report
from streamrff.cli.options import Shared, listed
from streamrff.cli.running import (
    guard_saved_output,
    load,
    open_data,
    save,
    saved_kind,
    session,
    storage,
)
from streamrff.core.withheld import count_rows
from streamrff.engine.rows import as_source, is_labelled
from streamrff.models.saving.files import reader
from streamrff.models.views import describe


def run_merge(options: Shared, paths: list[str], out: str, *, no_rows: bool = False) -> None:
    guard_saved_output(options, out, paths)
    guard_plot(options, paths)
    parts = [load(options, path) for path in paths]
    if len(kinds := {type(part).__name__ for part in parts}) > 1:
        raise ValueError(f"Only one kind can be merged, not {' and '.join(sorted(kinds))}.")
    with session(options):
        merged = streamrff.merge(parts)
        saved = save(options, merged, out, no_rows=no_rows)
    report(describe(merged) | {"merged": len(paths)} | saved, as_json=options.json)
    draw_result(options, merged)


def run_drift(options: Shared, *paths: str) -> None:
    guard_plot(options, paths)
    kinds = [saved_kind(options, path) for path in paths]
    if other := set(kinds) - {None, "Sketch"}:
        raise ValueError(f"drift compares data or sketches, not a {other.pop()}.")
    sides = [
        load(options, p) if kind else open_data(options, [p])
        for p, kind in zip(paths, kinds, strict=True)
    ]
    reading: Any = {
        "missing": options.missing or "impute",
        "sample_dims": listed(options.sample_dims),
    }
    with session(options, sides[kinds.index(None)] if None in kinds else None):
        if any(kinds):
            like = sides[kinds.index("Sketch")]
            first, second = (
                s if kind else streamrff.sketch(s, like=like, **reading)
                for s, kind in zip(sides, kinds, strict=True)
            )
            facts = {"rows": [first.n_samples, second.n_samples], "distance": first.mmd(second)}
            facts["distance_beyond_noise"] = first.mmd(second, debias=True)
            bars = {"distance": facts["distance"], "beyond noise": facts["distance_beyond_noise"]}
        else:
            test = streamrff.mmd_test(*sides, random_state=options.seed, **reading)
            facts = {"rows": list(test.n_samples), "distance": test.distance, "pvalue": test.pvalue}
            noise = float(np.sqrt(sum(1 / n for n in test.n_samples)))
            bars = {f"distance (p = {test.pvalue:.2g})": test.distance, "sampling noise": noise}
    report(facts, as_json=options.json)
    draw(options, [lambda ax: (ax.bar(list(bars), list(bars.values())), ax.set_ylabel("MMD"))])


def run_info(options: Shared, path: str) -> None:
    kind = saved_kind(options, path)
    if kind is not None and kind != "checkpoint":
        guard_plot(options, [path])
        result = load(options, path)
        report(describe(result), as_json=options.json)
        draw_result(options, result)
        return
    if options.plot is not None:
        raise ValueError("Only a model or a sketch can be plotted. Leave out --plot.")
    if kind is None:
        facts = _describe_data(open_data(options, [path]))
    else:
        saved = reader(path, storage(options, path)).read()[1]
        facts = {"kind": kind, "blocks_done": [entry.blocks_done for entry in saved.passes]}
        facts["raw_rows"] = count_rows(saved)
    report(facts, as_json=options.json)


def _describe_data(data: Any) -> dict[str, Any]:
    if is_labelled(data):
        arrays = data.data_vars if hasattr(data, "data_vars") else {data.name: data}
        variables = {str(name): ", ".join(map(str, array.dims)) for name, array in arrays.items()}
        return {"kind": "labelled data", "dimensions": dict(data.sizes), "variables": variables}
    source = as_source(data)
    layout = source.layout
    facts = {"kind": "array" if source.columns is None else "table", "blocks": layout.n_blocks}
    if layout.n_rows is None:
        facts["rows_estimated"] = layout.n_blocks * layout.step
    else:
        facts["rows"] = layout.n_rows
    return facts | {"columns": getattr(source, "kinds", None) or list(source.row_shape)}

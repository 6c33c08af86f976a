"""The commands that make a saved file with no fit of its own: design, merge, update and export."""

import json
from collections import Counter
from typing import Any

import streamrff
from streamrff.cli.figures import draw_result
from streamrff.cli.inputs import further_rows, load, storage
from streamrff.cli.messages import report
from streamrff.cli.options import Options
from streamrff.cli.outputs import save
from streamrff.cli.session import session
from streamrff.core.nesting import check_depth, parsing
from streamrff.inputs.files import File
from streamrff.models.reports import describe


def run_design(options: Options) -> None:
    if options.plot is not None:
        raise ValueError("A design has no rows to plot. Leave out --plot.")
    file = File.at(path := options.bounds, storage(options, path))
    try:
        with parsing(path):
            columns = json.loads(file.fs.cat_file(file.path), object_pairs_hook=_each_name_once)
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        like = '{"age": [0, 100], "ward": ["a", "b"]}'
        raise ValueError(f"{path} is not JSON in UTF-8 ({error}). Write it like {like}.") from None
    check_depth(columns, path)
    settings = options.settings | {"epsilon": options.epsilon, "delta": options.delta}
    design = streamrff.sketch_design(columns, random_state=options.seed, **settings)
    report(describe(design) | save(options, design, options.out), as_json=options.json)


def run_merge(options: Options) -> None:
    parts = [load(options, path) for path in options.saved]
    if len(kinds := {type(part).__name__ for part in parts}) > 1:
        raise ValueError(f"Only one kind can be merged, not {' and '.join(sorted(kinds))}.")
    with session(options):
        merged = streamrff.merge(parts)
        saved = save(options, merged, options.out)
    report(describe(merged) | {"merged": len(parts)} | saved, as_json=options.json)
    draw_result(options, merged)


def run_update(options: Options) -> None:
    if not options.data and (options.decay is None or options.subtract):
        raise ValueError("update needs the files to add or to subtract, or else --decay.")
    model = load(options, path := options.model)
    if isinstance(model, streamrff.Sketch):
        raise ValueError(f"{path} is a sketch. Sketch the new rows --like it, and merge the two.")
    if (options.subtract or options.decay is not None) and not hasattr(model, "decay"):
        flag = "--subtract" if options.subtract else "--decay"
        raise ValueError(f"{flag} needs ridge or PCA, and {path} is a {type(model).__name__}.")
    model.missing, before = options.missing or model.missing, model.n_samples_seen_
    if options.decay is not None:
        model = model.decay(options.decay)
    weights = options.weights or next((d.weight for d in model._state.history.entries), None)
    data = further_rows(options.but(weights=weights), model) if options.data else None

    with session(options, data and data[0]) as running:
        if data and options.subtract:
            model = model.subtract(*data)
        elif data:
            model.partial_fit(*data, like=model if options.keep_features else None)
        change = abs(model.n_samples_seen_ - before)
        facts = describe(model) | {"rows_subtracted" if options.subtract else "rows_added": change}
        facts |= running.facts(change) | save(options, model, options.out)
    report(facts, as_json=options.json)
    draw_result(options, model)


def run_export(options: Options) -> None:
    if not hasattr(model := load(options, options.model), "export_onnx"):
        raise ValueError(
            f"{options.model} is a {type(model).__name__}, which cannot be exported. Ridge, the "
            "classifier, kernel PCA and k-means can."
        )
    model.missing = options.missing or model.missing
    model.export_onnx(options.out, storage_options=storage(options, options.out))
    report({"saved": options.out}, as_json=options.json)


def _each_name_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise ValueError(f"The column {name!r} is described {count} times. Keep one.")
    return dict(pairs)

"""The design command."""

import json
from collections import Counter
from typing import Any

import streamrff
from streamrff.cli.messages import report
from streamrff.cli.options import Shared
from streamrff.cli.running import guard_saved_output, storage
from streamrff.core.nesting import check_depth, parsing
from streamrff.inputs.files import File
from streamrff.models.reports import describe

_EXAMPLE = '{"age": [0, 100], "ward": ["a", "b"]}'


def run_design(options: Shared, path: str, out: str, settings: dict[str, Any]) -> None:
    if options.plot is not None:
        raise ValueError("A design has no rows to plot. Leave out --plot.")
    guard_saved_output(options, out, [path])
    file = File.at(path, storage(options, path))
    try:
        with parsing(path):
            columns = json.loads(file.fs.cat_file(file.path), object_pairs_hook=_each_name_once)
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise ValueError(
            f"{path} is not JSON in UTF-8 ({error}). Write it like {_EXAMPLE}."
        ) from None
    check_depth(columns, path)
    design = streamrff.sketch_design(columns, random_state=options.seed, **settings)
    design.save(out, storage_options=storage(options, out))
    report(describe(design) | {"saved": out}, as_json=options.json)


def _each_name_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise ValueError(f"The column {name!r} is described {count} times. Keep one.")
    return dict(pairs)

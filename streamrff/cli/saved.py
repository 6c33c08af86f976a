"""The merge command."""

import streamrff
from streamrff.cli.drawing import draw_result, guard_plot
from streamrff.cli.messages import report
from streamrff.cli.options import Shared
from streamrff.cli.running import guard_saved_output, load, save, session
from streamrff.models.reports import describe


def run_merge(options: Shared, paths: list[str], out: str) -> None:
    guard_saved_output(options, out, paths)
    guard_plot(options, paths)
    parts = [load(options, path) for path in paths]
    if len(kinds := {type(part).__name__ for part in parts}) > 1:
        raise ValueError(f"Only one kind can be merged, not {' and '.join(sorted(kinds))}.")
    with session(options):
        merged = streamrff.merge(parts)
        saved = save(options, merged, out)
    report(describe(merged) | {"merged": len(paths)} | saved, as_json=options.json)
    draw_result(options, merged)

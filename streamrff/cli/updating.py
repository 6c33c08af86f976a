"""The update command."""

from collections.abc import Sequence
from dataclasses import dataclass

from streamrff.cli.drawing import draw_result, guard_plot
from streamrff.cli.fitting import further_rows
from streamrff.cli.messages import report
from streamrff.cli.options import Shared
from streamrff.cli.running import guard_saved_output, load, save, session
from streamrff.models.downdate import Downdatable
from streamrff.models.reports import describe


@dataclass(frozen=True)
class Update:
    target: Sequence[str]
    weights: str | None
    subtract: bool
    decay: float | None
    keep_features: bool


def run_update(options: Shared, path: str, paths: list[str], out: str, update: Update) -> None:
    if not paths and (update.decay is None or update.subtract):
        raise ValueError("update needs the files to add or to subtract, or else --decay.")
    guard_saved_output(options, out, [path, *paths])
    guard_plot(options, [path, *paths, out])
    model = load(options, path)
    if not hasattr(model, "partial_fit"):
        raise ValueError(f"{path} is a sketch. Sketch the new rows --like it, and merge the two.")
    if (update.subtract or update.decay is not None) and not isinstance(model, Downdatable):
        flag = "--subtract" if update.subtract else "--decay"
        raise ValueError(f"{flag} needs ridge or PCA, and {path} is a {type(model).__name__}.")
    model.missing = options.missing or model.missing
    before = model.n_samples_seen_
    if update.decay is not None:
        model = model.decay(update.decay)
    weights = update.weights or next((one.weight for one in model._state.history.deliveries), None)
    data = further_rows(options, model, paths, update.target, weights) if paths else None

    with session(options, data and data[0]) as running:
        if data and update.subtract:
            model = model.subtract(*data)
        elif data:
            model.partial_fit(*data, like=model if update.keep_features else None)
        change = abs(model.n_samples_seen_ - before)
        facts = describe(model) | {"rows_subtracted" if update.subtract else "rows_added": change}
        facts |= running.facts(change) | save(options, model, out)
    report(facts, as_json=options.json)
    draw_result(options, model)

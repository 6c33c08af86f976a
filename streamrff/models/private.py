"""The pass of a private sketch. It has no pilot and no audit, and only noised totals leave it."""

import dataclasses
from typing import Any

import numpy as np

from streamrff.backends.cpu.exact import PHASOR_LENGTH
from streamrff.core.notices import warn
from streamrff.engine.reduce import reduce_rows, with_aligned
from streamrff.engine.rows import Rows, is_stream
from streamrff.engine.tables import without_inference
from streamrff.inputs.tables.source import row_by_row
from streamrff.methods.cluster.private.mechanism import Budget, noise_adder
from streamrff.methods.cluster.private.totals import ClippedTotals
from streamrff.models.fit import rows_for
from streamrff.models.saved import open_checkpoint
from streamrff.models.settings import Settings
from streamrff.models.sketch import Sketch
from streamrff.models.state import Setup
from streamrff.storage.store import Path, Store

_SURE = 5.0  # deviations of its noise, beyond which a count of flawed rows is told


def private_sketch(
    X: Any, settings: Settings, setup: Setup, budget: Budget, checkpoint: Path | None
) -> Sketch:
    """The noise is drawn here, once, when every row has been counted once."""
    statistic = ClippedTotals(setup.encoding, setup.design.map, settings.missing == "impute")
    deviation = budget.deviation(statistic.sensitivity)
    add_noise = noise_adder(deviation)  # before the pass, in case OpenDP is missing
    noised = add_noise(exact_totals(X, settings, setup, statistic, checkpoint))
    if checkpoint is not None:
        Store(checkpoint).remove()  # it holds the exact sums
    _report_flaws(statistic, noised, deviation)
    return Sketch(setup, statistic.in_rows(noised, budget))


def exact_totals(
    X: Any, settings: Settings, setup: Setup, statistic: ClippedTotals, checkpoint: Path | None
) -> np.ndarray:
    if is_stream(X):
        if checkpoint is not None:
            raise ValueError("An iterator cannot be resumed. Leave out checkpoint=.")
        total = statistic.zero()
        for batch in X:
            rows, *rest = batch if isinstance(batch, tuple) else (batch,)
            refuse_weights(rest[1] if len(rest) > 1 else None)
            total += exact_totals(rows, settings, setup, statistic, None)
        return total
    rows = rows_for([settings], without_inference(X), None, None, setup)
    rows = rows.map(lambda source: row_by_row(source, setup.encoding.kinds))
    own = dataclasses.replace(settings, kind="private sketch")
    saver = None if checkpoint is None else open_checkpoint(checkpoint, [own], rows, [setup])

    def attempt(rows: Rows, _: int) -> np.ndarray:
        rows = rows.select(setup.encoding.kinds)
        if saver is not None:
            saver.begin(rows, (setup,))
        return (saver.reduce if saver else reduce_rows)(rows, statistic, name="fit")

    return with_aligned(rows, attempt)


def refuse_weights(sample_weight: Any) -> None:
    if sample_weight is not None:
        raise ValueError(
            "epsilon= takes no weights, as one heavy row would show through the noise. "
            "Leave them out."
        )


def _report_flaws(statistic: ClippedTotals, noised: np.ndarray, deviation: float) -> None:
    parts, encoding = statistic.parts(noised), statistic.encoding
    names = [repr(name) for name in encoding.kinds or range(encoding.n_columns)]
    gaps = "Their gaps were filled with the middle of the bounds, or with no category."
    if not statistic.impute:
        gaps = "They were left out. To keep them, pass missing='impute'."
    clipped = "Numbers were clipped, and other categories count as none. Check the design."
    for counts, flaw, outcome in (
        (parts.gaps, "have a gap or an unreadable value", gaps),
        (parts.outside, "lie outside the design's bounds or categories", clipped),
    ):
        if len(sure := np.flatnonzero(counts > _SURE * deviation)):
            listed = ", ".join(f"{counts[i] / PHASOR_LENGTH:,.0f} in {names[i]}" for i in sure[:12])
            warn(f"Rows {flaw}: {listed}, give or take {deviation / PHASOR_LENGTH:,.0f}. {outcome}")

"""Which updates are looked at, and what becomes of the model and of its fallbacks."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, concatenate
from streamrff.core.encoding import Encoding
from streamrff.methods.method import Method, Revised, Update
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.fallbacks import LaterTimes, NewEntities, designs_of
from streamrff.methods.ridge.learning.terms import without_outliers
from streamrff.methods.ridge.revision.growth import coded_rules, grown_encoding
from streamrff.methods.ridge.revision.replay import ReplayBuffer
from streamrff.methods.ridge.revision.submodel import Submodel
from streamrff.methods.ridge.revision.trial import UpdateTrial

# The rows of an update that are learnt from. The pass still sums them all.
MOST_ROWS = 2**19
# A model knows at most this many entities. Further ones stay with the fallback.
_MOST_ENTITIES = 2**20


def revise(method: Method, update: Update, most_features: int) -> Revised:
    encoding, recent = grown_encoding(update.encoding, update.raw, update.missing), update.recent
    rows = concatenate([encoding.encode(raw, update.missing)[0] for raw in update.raw])
    if not len(rows):
        return Revised(update.design, update.encoding, update.summary, recent, False)
    update.design.solver.loss.check(rows)

    def trials(design: RidgeDesign, models: list[Submodel]) -> list[UpdateTrial]:
        keys = [None, *(one.gate for one in design.fallbacks)]
        shared = rows, recent, encoding, method, update.workers, most_features
        return [UpdateTrial(model, key, *shared) for model, key in zip(models, keys, strict=True)]

    if encoding is update.encoding:  # the start tells whether a solve is worth while
        designs, values = designs_of(update.design), update.summary.values
        unsolved = [Submodel(design, values[name]) for name, design in designs.items()]
        if not any(trial.is_promising for trial in trials(update.design, unsolved)):
            recent = (recent or ReplayBuffer.begun(unsolved[0].pseudo_samples(), encoding)).adding(
                rows, encoding
            )
            return Revised(update.design, encoding, update.summary, recent, False)

    design, summary, fit = update.solved()
    designs, fits = designs_of(design), (fit, *fit.fallbacks)
    before = [
        Submodel(own, summary.values[name], replace(one.predictor, fallbacks=()))
        for (name, own), one in zip(designs.items(), fits, strict=True)
    ]
    recent = recent or ReplayBuffer.begun(before[0].pseudo_samples(), update.encoding)
    grown = [model.grown(update.encoding, encoding) for model in before]
    after = [trial.outcome() for trial in trials(design, grown)]
    # Many rows of a new category narrow its intervals, even if it is just like the others.
    rules = zip(*(coded_rules(e).values() for e in (update.encoding, encoding)), strict=True)
    is_moved = any(len(new.common) > len(old.common) for old, new in rules)
    is_moved |= any(
        a.design.solver is not b.design.solver for a, b in zip(after, grown, strict=True)
    )
    if not (is_moved or any(model.design.backtest for model in after)):
        kept = recent.adding(rows, update.encoding)
        return Revised(update.design, update.encoding, update.summary, kept, False)
    if not is_moved:
        after = list(map(_with_backtest, before, after))

    main, is_retrained = after[0].design, after[0].design.learning is not design.learning
    fallbacks = tuple(
        replace(
            one,
            design=model.design,
            gate=_narrowed(one.gate, rows, encoding, is_retrained) if is_moved else one.gate,
        )
        for one, model in zip(design.fallbacks, after[1:], strict=True)
    )
    summary = replace(summary, values={n: p.totals for n, p in zip(designs, after, strict=True)})
    encoding = encoding if is_moved else update.encoding
    design = replace(main, fallbacks=fallbacks)
    return Revised(design, encoding, summary, recent.adding(rows, encoding), is_moved)


def _with_backtest(model: Submodel, grown: Submodel) -> Submodel:
    """Under the encoding as it was, with what the backtest of the ``grown`` one has found."""
    pairs = zip(model.cards, grown.cards, strict=True)
    model = model.with_cards(replace(card, choices=other.choices) for card, other in pairs)
    return replace(model, design=replace(model.design, backtest=grown.design.backtest))


def _narrowed(
    gate: LaterTimes | NewEntities, rows: Block, encoding: Encoding, is_retrained: bool
) -> Any:
    """A fallback gives up the times and the entities that the model itself has now learnt."""
    if isinstance(gate, LaterTimes):
        end = max(gate.end, float(without_outliers(gate.clock(rows.X)).max()))
        return replace(gate, end=end) if is_retrained else gate
    known = np.union1d(gate.known, gate.entities(rows.X))
    has_offsets = not coded_rules(encoding).keys().isdisjoint(gate.entities.columns)
    is_learnt = (is_retrained or has_offsets) and len(known) <= _MOST_ENTITIES
    return replace(gate, known=known) if is_learnt else gate

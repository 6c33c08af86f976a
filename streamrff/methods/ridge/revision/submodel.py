"""One design with all that it has of the earlier rows, and how that is carried over to another."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, concatenate
from streamrff.core.encoding import Encoding
from streamrff.methods.method import Extent
from streamrff.methods.ridge.classes import class_indices
from streamrff.methods.ridge.design import RidgeDesign, TrainingReport
from streamrff.methods.ridge.effects import RandomEffects
from streamrff.methods.ridge.outputs import Predictor
from streamrff.methods.ridge.revision.growth import code_counts, coded_rules, with_codes
from streamrff.methods.ridge.revision.offsets import Offsets
from streamrff.methods.ridge.revision.replay import recoded
from streamrff.methods.ridge.scorecards import Scorecard, reweighted
from streamrff.methods.ridge.solvers.newton import Newton
from streamrff.methods.ridge.solvers.newton_sums import WarmStart
from streamrff.methods.ridge.sums import RidgeTotals
from streamrff.methods.sample import Workers


@dataclass(frozen=True)
class Submodel:
    design: RidgeDesign
    totals: RidgeTotals
    predictor: Predictor | None = None  # once it is solved
    n_codes: Any = None  # once it is grown: the categories that each coded column had before

    @property
    def solver(self) -> Newton:
        assert isinstance(self.design.solver, Newton)
        return self.design.solver

    @property
    def start(self) -> WarmStart:
        return self.solver.start

    @property
    def learning(self) -> TrainingReport:
        assert self.design.learning is not None
        return self.design.learning

    @property
    def cards(self) -> tuple[Scorecard, ...]:
        return self.totals.past.cards if self.totals.past else ()

    @property
    def effects(self) -> RandomEffects | None:
        base = self.start.base
        inner = base.inner if isinstance(base, Offsets) else base
        return inner if isinstance(inner, RandomEffects) else None

    def scores(self, X: np.ndarray, classes: np.ndarray | None) -> np.ndarray:
        """With a column for each of these classes. Until it is solved, they are the start's."""
        known = self.start.classes if self.predictor is None else self.totals.classes
        if self.predictor is None:
            scores = self.start.scores(self.design.features, X)
        else:
            scores = self.predictor.scores(X)
        if classes is None or known is None:
            return scores
        indices = class_indices(classes, known)
        return np.where(indices < 0, self.start.loss.late_score, scores[:, indices])

    def pseudo_samples(self) -> Block:
        """Those of all its cards, weighted as the sums' rows are."""
        coding, parts = self.design.coding, []
        for card in self.cards:
            rows = card.pseudo_samples if coding is None else coding.weigh(card.pseudo_samples)
            parts.append(reweighted(replace(rows, y=None), card.weight))
        return reweighted(concatenate(parts), self.totals.weight)

    def with_base(self, base: Any) -> "Submodel":
        """The sums hold as they are, as it differs little on the earlier rows."""
        solver = replace(self.solver, start=replace(self.start, base=base))
        predictor = self.predictor and replace(
            self.predictor, base=solver.base(self.totals.classes)
        )
        return replace(self, design=replace(self.design, solver=solver), predictor=predictor)

    def with_cards(self, cards: Iterable[Scorecard]) -> "Submodel":
        assert self.totals.past is not None
        past = replace(self.totals.past, cards=tuple(cards))
        return replace(self, totals=replace(self.totals, past=past))

    def with_effects(self, effects: RandomEffects) -> "Submodel":
        base = self.start.base
        return self.with_base(
            replace(base, inner=effects) if isinstance(base, Offsets) else effects
        )

    def grown(self, old: Encoding, new: Encoding) -> "Submodel":
        """With the same answers, but for rows under the ``new`` encoding."""
        before, after = code_counts(old), code_counts(new)
        if new is old:
            return replace(self, n_codes=before)
        features = with_codes(self.design.features, coded_rules(new))
        assert self.predictor is not None
        design = replace(self.design, features=features)
        predictor = replace(self.predictor, features=features)
        model = Submodel(design, self.totals, predictor, before)
        model = model.with_effects(model.effects.grown(after)) if model.effects else model
        return model.with_cards(
            replace(c, pseudo_samples=recoded(c.pseudo_samples, before, after)) for c in self.cards
        )

    def carried_to(
        self, design: RidgeDesign, earlier: Block, added: np.ndarray | None, workers: Workers
    ) -> "Submodel":
        """Under other features, these rows are summed in place of all the earlier ones.

        ``added`` is what the move has put on their squared errors. It is None where the new rows
        are like them, and can speak for them.
        """
        classes, totals = Submodel(design, self.totals).start.classes, self.totals
        sums = design.solver.exact().statistic(
            design, design.precision, Extent(False, len(earlier))
        )
        totals = totals if classes is None else totals.with_classes(classes)
        totals = replace(totals, equations=workers.reduce(sums.equations, earlier))
        model = Submodel(design, totals, None, self.n_codes)
        return model.with_cards(_after_move(card, added) for card in self.cards)


def _after_move(card: Scorecard, added: np.ndarray | None) -> Scorecard:
    """What it chose was for other features. The user's own rows go on speaking."""
    error = card.scores.get("left_out_error")
    card = replace(card, choices={}, gcv=None)
    if added is None and not card.is_given:
        return replace(card, scores={}, spread=None)
    if added is None or error is None or card.spread is None:
        return card
    factor = 1 + added / np.maximum(error, 1e-300)
    grown = {n: factor * card.scores[n] for n in ("fitted_error", "left_out_error", "noise")}
    return replace(card, scores=card.scores | grown, spread=card.spread.stretched(factor, error))

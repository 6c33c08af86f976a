"""One design's trial of an update: what could be learnt from it, judged on rows that are held."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamrff.backends.network import PANEL
from streamrff.core.blocks import Block, concatenate, uniform_hash
from streamrff.core.encoding import Encoding
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.statistics.summary import Summarise
from streamrff.methods.method import Extent, Method, SolveContext
from streamrff.methods.ridge.backtests import scorecard_of
from streamrff.methods.ridge.classes import find_classes
from streamrff.methods.ridge.detection import date_columns, find_clock
from streamrff.methods.ridge.fallbacks import LaterTimes, NewEntities
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.outputs import RidgeFit
from streamrff.methods.ridge.revision.growth import coded_rules
from streamrff.methods.ridge.revision.offsets import Candidate, Evidence, Offsets, fit_offsets
from streamrff.methods.ridge.revision.replay import ReplayBuffer, more_rows
from streamrff.methods.ridge.revision.retraining import UpdateSet, retrained
from streamrff.methods.ridge.revision.submodel import Submodel
from streamrff.methods.ridge.scorecards import Scorecard, weighted_mean
from streamrff.methods.ridge.stacking import clearly_better
from streamrff.methods.sample import Workers

# From this many rows, some can be held out to judge training by: about this many, and these shares.
_TRAINING_ROWS, _HELD_ROWS, _HELD_SHARES = 150, 400, (0.1, 0.25)
# Training is tried on rows of this share of the weight, or of this many times the usual error.
_LARGE, _DRIFTED = 0.2, 1.15
# A gain is clear from this many standard errors, and this share of the deviance.
_STANDARD_ERRORS, _WORTH_MOVING = 2.0, 0.005
# The model as it was is no truth. On rows like the new ones, a move that gains there departs from
# it by up to this many times the gain.
_DEPARTURE = 3.0
# Made-up rows to train on, between these bounds; and to judge by.
_SYNTHETIC_ROWS, _VALIDATION_ROWS = (2**13, 2**15), 2**12
# Real rows that are scored at once.
_MOST_VALIDATED = 2**14
# A period of time is this share of the earlier rows' span, or more if the new ones have this many.
_PERIOD, _MOST_PERIODS = 1 / 64, 32


@dataclass(frozen=True)
class UpdateTrial:
    model: Submodel
    key: LaterTimes | NewEntities | None  # of a fallback: the rows that it is for
    rows: Block  # encoded, with labels and weights as they came
    recent: ReplayBuffer
    encoding: Encoding
    method: Method
    workers: Workers
    most_features: int

    @property
    def is_promising(self) -> bool:
        """Whether there may be anything to learn, or a backtest to bring up to date."""
        if self.model.design.backtest or self._share >= _LARGE or not self.model.cards:
            return True
        return bool(self._periods(self.model)) or self._has_drifted(self.model)

    def outcome(self) -> Submodel:
        """What the pass will add the rows to. If nothing moves, its solver is the same."""
        fitted, held = self._split()
        can_train = len(self.rows) >= _TRAINING_ROWS and min(len(held), len(fitted)) >= FEWEST_ROWS
        model = self._trained(fitted, held) if can_train else self.model
        if (
            backtest := model.design.backtest
        ) is None:  # rows that go on to validate must shape nothing
            return self._shifted(model, fitted if len(held) >= FEWEST_ROWS else self.rows)
        if can_train:
            card = self._card(self._shifted(model, fitted), fitted, held)
            model = model.with_cards(replace(own, choices=card.choices) for own in model.cards)
        elif len(self.rows) >= FEWEST_ROWS:  # the model as it was has seen none of them
            card = replace(self._card(model, None, self.rows), choices=model.cards[-1].choices)
        else:
            card = backtest.card
        model = self._shifted(model, self.rows)
        backtest = replace(backtest, card=card)
        return replace(model, design=replace(model.design, backtest=backtest))

    def _card(self, model: Submodel, fitted: Block | None, held: Block) -> Scorecard:
        fit = self._solved(model, fitted, held)
        card = scorecard_of(fit, held, self.encoding, date_columns(self.encoding))
        return card if fitted else replace(card, scores=card.scores | {"linear_score": np.nan})

    def _trained(self, fitted: Block, held: Block) -> Submodel:
        """With its features or its ids' effects trained further, if that beats the plain update."""
        model, candidates = self.model, []
        if model.effects is not None:
            candidates.append(self._with_effects(model, fitted))
        can_train = self._coded(held).y.shape[1] <= PANEL
        wanted = can_train and (self._share >= _LARGE or self._has_drifted(model))
        if not (candidates or wanted):
            return model
        plain = self._solved(self._shifted(model, fitted), fitted, held).predictor
        if wanted and (self._share >= _LARGE or self._has_drifted(plain, held)):
            candidates.append(self._retrained(fitted, held))
        rows, earlier, loss = self._coded(held), self._earlier, self._loss

        def deviance(answers: Any, on: Block) -> float:
            return float(np.average(loss.deviance(answers.scores(on.X), on.y), weights=on.weights))

        best, credit = 0.0, 0.0 if self._has_drifted(model) else _DEPARTURE
        weight = self._coded(self.rows).weights.sum()
        for candidate in candidates:
            own = self._solved(self._shifted(candidate, fitted), fitted, held).predictor
            gain = deviance(plain, rows) - deviance(own, rows)
            cost = deviance(own, earlier) - deviance(plain, earlier)
            total = weight * gain + earlier.weights.sum() * min(gain, credit * gain - cost)
            ends = own.scores(rows.X), plain.scores(rows.X)
            is_clear = clearly_better(loss, *ends, rows.y, rows.weights, _STANDARD_ERRORS)
            is_clear &= gain > _WORTH_MOVING * deviance(plain, rows)
            # The last layer alone may take in a new class at the others' expense.
            if not is_clear and self._width > len(self.model.start.intercept):
                is_clear, total = True, weight * gain - earlier.weights.sum() * cost
            if is_clear and total > best:
                model, best = candidate, total
        return model

    def _retrained(self, fitted: Block, held: Block) -> Submodel:
        old, classes, loss = self.model, self._classes, self._loss
        pseudo_samples, recent = self.recent.under(self.encoding)
        kept = [] if recent is None else [self._coded(recent)]
        real = concatenate([self._coded(fitted), *kept])
        wanted = len(real) * pseudo_samples.weights.sum() / real.weights.sum()
        count = int(np.clip(wanted, _SYNTHETIC_ROWS[0], max(_SYNTHETIC_ROWS[1], len(real))))
        synthetic = labelled = self._synthetic(pseudo_samples, self.recent.n_codes, count)
        effects = old.effects and old.effects.with_targets(
            old.start.indices_in(classes), self._width
        )
        if effects:  # they stay beside the features
            scores = old.scores(synthetic.X, classes) - effects(synthetic.X)
            labelled = replace(synthetic, y=loss.made_up(scores))
        update = UpdateSet(self._coded(held), real, labelled, classes, self._share)
        design = retrained(old, update, self.encoding, self.most_features, self.workers)
        design = replace(design, tuning=replace(design.tuning, unseen_below=self._held_share))
        new = Submodel(design, old.totals).with_base(effects)
        added = None
        if self._has_drifted(old):
            errors = loss.made_up(new.scores(self._earlier.X, classes)) - self._earlier.y
            added = np.square(errors).mean(axis=0)
        model = old.carried_to(new.design, concatenate([synthetic, *kept]), added, self.workers)
        return self._with_effects(model, fitted)

    def _with_effects(self, model: Submodel, rows: Block) -> Submodel:
        classes, effects = model.start.classes, model.effects
        if effects is None or not (coded := model.design.coded_like(rows, classes)):
            return model
        scores = model.scores(coded.X, classes) - effects(coded.X)
        # Their evidence has decayed as far as the sums' weight has fallen below it.
        evidence = effects.terms[0].evidence.sum(axis=1).max()
        decay = min(1.0, model.totals.equations.hessian.weight / evidence)
        return model.with_effects(effects.updated(coded, scores, self._loss, decay=decay))

    def _shifted(self, model: Submodel, rows: Block) -> Submodel:
        """With the offsets that these rows call for. A class that the start lacks has none."""
        classes, loss, earlier = model.start.classes, self._loss, self.model.pseudo_samples()
        if not (coded := model.design.coded_like(rows, classes)):
            return model
        own, answers = (model.scores(each.X, classes) for each in (coded, earlier))
        both = concatenate([coded, replace(earlier, y=loss.made_up(answers))])
        noise = np.full(own.shape[1], float(loss.has_link))
        if not loss.has_link and np.shape(error := self._usual_error()) == noise.shape:
            noise = error
        used = {term.column for term in model.design.features.terms}
        candidates = {
            column: Candidate(np.arange(len(rule.categories)), model.n_codes[column])
            for column, rule in coded_rules(self.encoding).items()
            if column in used or model.n_codes[column] < 2
        }
        evidence = Evidence(both, np.r_[own, answers], len(coded), loss, noise)
        base = fit_offsets(model.start.base, evidence, candidates | self._periods(model))
        return model if base is model.start.base else model.with_base(base)

    def _periods(self, model: Submodel) -> dict[int, Candidate]:
        """For the dates, or else the numbers, in which rows lie beyond what was learnt."""
        earlier, base, found = self.model.pseudo_samples().X, model.start.base, {}
        terms = model.design.features.terms
        ends = {t.column: t.knots[-1] for t in terms if t.kind == "number" and len(t.knots) > 2}
        edges = {one.column: one.edges for one in base.terms} if isinstance(base, Offsets) else {}
        for column in date_columns(self.encoding) or ends:
            known = edges.get(column, [ends.get(column, earlier[:, column].max())])
            later = self.rows.X[self.rows.X[:, column] > known[0], column]
            if len(later) < min(FEWEST_ROWS, len(self.rows) / 2):
                continue
            first, last = np.quantile(later, [0.01, 0.99], method="nearest")
            period = max(_PERIOD * np.ptp(earlier[:, column]), (last - first) / _MOST_PERIODS)
            period = period or last - known[0]
            low, high = np.ceil((np.array([first, last]) - known[-1]) / period)
            steps = np.arange(max(1, low - 1), high + 1)
            found[column] = Candidate(np.append(known, known[-1] + period * steps), None)
        return found

    def _solved(self, model: Submodel, rows: Block | None, validation: Block) -> RidgeFit:
        """With the sums of these rows, if any. The ``validation`` then make its choices."""
        design, totals = replace(model.design, fallbacks=(), validation=validation), model.totals
        if rows is not None:
            statistic = self.method.statistics(design, Extent(False, len(rows), totals.n_rows))
            totals += self.workers.reduce(statistic["ridge"], rows)
        if rows is not None and totals.past is not None:
            design, totals = (
                replace(design, backtest=None),
                replace(totals, past=replace(totals.past, cards=())),
            )
        summary = replace(Summarise(self.encoding, "raise", {}).zero(), values={"ridge": totals})
        context = SolveContext(
            self.encoding, design, summary, design.seed, True, self.workers.place, is_trial=True
        )
        return self.method.solve(context)

    def _split(self) -> tuple[Block, Block]:
        """The rows to fit and those to hold out: random ones, or as the design will be used."""
        rows, design = self.rows, self.model.design
        if design.backtest is None:
            share = self._held_share if len(rows) >= _TRAINING_ROWS else 0.0
            is_held = uniform_hash(rows.position, design.seed) < max(
                share, design.tuning.unseen_below
            )
        elif isinstance(self.key, NewEntities):
            is_held = uniform_hash(self.key.entities(rows.X), design.seed) < _HELD_SHARES[1]
        else:
            clock = self.key.clock if self.key else find_clock(rows.X, self.encoding)
            order = np.lexsort([rows.position, *([clock(rows.X)] if clock else [])])
            is_held = np.argsort(order) >= (1 - self._held_share) * len(rows)
        held = np.flatnonzero(is_held)
        return rows[np.flatnonzero(~is_held)], rows[held[:: 1 + len(held) // _MOST_VALIDATED]]

    def _has_drifted(self, model: Any, rows: Block | None = None) -> bool:
        """Whether its error on the rows is clearly above what validation has led it to expect."""
        coded, usual = (
            self._coded(rows or self.rows[:: 1 + len(self.rows) // _MOST_VALIDATED]),
            self._usual_error(),
        )
        if usual is None:
            return True
        scores = (
            model.scores(coded.X, self._classes)
            if isinstance(model, Submodel)
            else model.scores(coded.X)
        )
        squares = np.square(coded.y - self._loss.expected(scores))
        usual = np.maximum(usual if self._classes is None else usual.sum() / self._width, 1e-100)
        ratios, share = (squares / usual).mean(axis=1), coded.weights / coded.weights.sum()
        mean = share @ ratios
        return bool(
            mean - _STANDARD_ERRORS * np.sqrt(share**2 @ np.square(ratios - mean)) > _DRIFTED
        )

    def _usual_error(self) -> Any:
        cards = self.model.cards
        errors = [card.scores.get("left_out_error") for card in cards]
        return weighted_mean([card.weight for card in cards], errors)

    def _synthetic(self, pseudo_samples: Block, n_codes: Mapping[int, int], count: int) -> Block:
        """With the answers of the model as it was for their targets."""
        rng = np.random.default_rng([self.model.design.seed, self.model.totals.n_rows, count])
        rows = more_rows(pseudo_samples, count, self.encoding, n_codes, self.rows.X, rng)
        return replace(rows, y=self._loss.made_up(self.model.scores(rows.X, self._classes)))

    @cached_property
    def _earlier(self) -> Block:
        """Made-up rows that nothing is trained on, to judge for those that are gone."""
        pseudo_samples = self.recent.under(self.encoding)[0]
        return self._synthetic(pseudo_samples, self.recent.n_codes, _VALIDATION_ROWS)

    def _coded(self, rows: Block) -> Block:
        coding = self.model.design.coding
        return rows if coding is None else coding.encode(rows, self._classes)

    @cached_property
    def _classes(self) -> Any:
        known = self.model.totals.classes
        return None if known is None else find_classes(known, self.rows.y)

    @cached_property
    def _share(self) -> float:
        """The new rows', of the weight."""
        coding = self.model.design.coding
        weight = (coding.weigh(self.rows) if coding else self.rows).weights.sum()
        return float(weight / (weight + self.model.totals.weight))

    @property
    def _held_share(self) -> float:
        return float(np.clip(_HELD_ROWS / len(self.rows), *_HELD_SHARES))

    @property
    def _width(self) -> int:
        return len(self.model.start.intercept if self._classes is None else self._classes)

    @property
    def _loss(self) -> Loss:
        return self.model.start.loss

"""Training goes on: on the new rows, and on made-up ones that the model as it was has labelled."""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.backends.network import PANEL
from streamrff.core.blocks import Block, concatenate
from streamrff.core.encoding import Encoding
from streamrff.core.maps.phases import PhaseMap
from streamrff.core.maps.terms import CYCLES, ColumnTerm
from streamrff.methods.ridge.cells.choosing import design_cells
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.learning import choice
from streamrff.methods.ridge.learning.ensemble import RECIPES, Ensemble, train_ensemble, weigh
from streamrff.methods.ridge.learning.examples import Task, TrainingData
from streamrff.methods.ridge.learning.recipes import Recipe
from streamrff.methods.ridge.learning.terms import choose_terms
from streamrff.methods.ridge.learning.training import train
from streamrff.methods.ridge.losses import LOSSES
from streamrff.methods.ridge.noticing import date_columns
from streamrff.methods.ridge.residuals import Start
from streamrff.methods.ridge.revision.growing import lengthened, refined, with_terms
from streamrff.methods.ridge.revision.parts import Part
from streamrff.methods.sample import LargeSample, Workers

# New members replace the old where real rows have this share of the weight, and are this many
# for each that those were trained on.
_MOSTLY, _AS_MANY = 0.75, 0.5
_EPOCHS, _LEAST_STEPS, _BATCH = 10, 600, 256
_LEAST_PACE = 0.1


@dataclass(frozen=True)
class Course:
    """Rows with coded targets."""

    held: Block
    real: Block
    made_up: Block
    classes: np.ndarray | None
    share: float  # of the weight, that the members have not been trained for


def retrained(
    part: Part, course: Course, encoding: Encoding, most_features: int, workers: Workers
) -> RidgeDesign:
    design = part.design
    held, real, loss = course.held, course.real, LOSSES[part.solver.loss]
    both = concatenate([real, course.made_up])
    both = both[np.random.default_rng([design.seed, len(real)]).permutation(len(both))]
    features = with_terms(design.features, _terms(design, both, course.made_up, encoding))
    every = concatenate([held, both])
    data = TrainingData.of(every, features.terms, len(held), loss, workers)
    outnumber = len(real) >= max(choice.FEWEST_ROWS, _AS_MANY * part.learning.n_rows)
    if not features.layers or (outnumber and real.weights.sum() >= _MOSTLY * both.weights.sum()):
        found = train_ensemble(data, encoding.n_columns, most_features, workers, design.seed)
    else:
        level = _level(part.start.with_classes(course.classes), features, both)
        found = _continued(part, features, data, level, course, workers)
    fades = (
        replace(fade, shares=(counts := data.task.counts[fade.term]) / counts.sum())
        if len(fade.shares)
        else fade
        for fade in features.fades
    )
    features = replace(found.features, fades=tuple(fades))
    cells, model = None, (found.coef, found.intercept)
    if design.backtest is None:
        sample = LargeSample(every, len(every), False, encoding, "drop", design.seed, workers)
        cells = design_cells(features, model, data.task, every, len(held), sample, design.seed)
    return choice.learnt_design(
        design, found, features, data, course.classes, part.solver.n_rows, cells
    )


def _continued(
    part: Part,
    features: PhaseMap,
    data: TrainingData,
    level: np.ndarray,
    course: Course,
    workers: Workers,
) -> Ensemble:
    """Each member goes on from where it was, about this ``level``."""
    task = replace(data.task, origin=data.task.origin + (level - data.task.level) / data.task.unit)
    recipes = [_recipe(part, i, data.n_rows, course.share) for i in range(len(features.blocks))]
    starts = [
        _parameters(part, features, i, one, task, course.classes) for i, one in enumerate(recipes)
    ]
    members = train(replace(data, task=task), recipes, workers, starts)
    found = Ensemble.of(task, features.n_inputs, members, weigh(task, data.held, members))
    return replace(found, intercept=level)


def _terms(
    design: RidgeDesign, rows: Block, made_up: Block, encoding: Encoding
) -> list[ColumnTerm]:
    """Also for columns that had not varied, and for cycles that the dates had not run through."""
    own = {(term.column, term.kind): term for term in design.features.terms}
    used = {column for column, _ in own}
    forecast = [(column, "number") for column in date_columns(encoding) if design.backtest]
    for term in choose_terms(rows.X, encoding, choice.knots_for(len(rows))):
        if (key := (term.column, term.kind)) in own and key in forecast:
            own[key] = lengthened(own[key], term.knots[-1])
        elif key in own:
            own[key] = refined(own[key], term) if len(term.knots) else own[key]
        elif term.column in used:
            own |= {key: term} if term.kind in CYCLES else {}
        elif term.kind != "embedded" and not np.ptp(made_up.X[:, term.column]):
            own[key] = term
    return sorted(own.values(), key=lambda term: term.kind == "embedded")


def _level(start: Start, features: PhaseMap, rows: Block) -> np.ndarray:
    """The best intercept for the features as they are, as training does not move it."""
    loss = LOSSES[start.loss]
    scores, level = features.project(rows.X, start.coef), start.intercept
    for _ in range(1 if loss.is_quadratic else 8):
        means = (loss.constant(Y, rows.weights) for Y in (rows.y, loss.expected(scores + level)))
        level = level + np.subtract(*means)
    return level


def _recipe(part: Part, index: int, n_rows: int, share: float) -> Recipe:
    """The less the new rows weigh, the less there is to unlearn."""
    recipe, layer = RECIPES[part.learning.recipes[index]], part.design.features.layers[index]
    decays = {
        name: share * getattr(recipe, name)
        for name in ("phase_decay", "hidden_decay", "readout_decay")
    }
    return replace(
        recipe,
        panels=len(part.design.features.blocks[index].phases),
        deep=len(layer.hidden) // (2 * PANEL),
        units=len(layer.bias),
        batch=_BATCH,
        steps=max(_LEAST_STEPS, _EPOCHS * n_rows // _BATCH),
        pace=max(_LEAST_PACE, share**0.5),
        seed=part.design.seed + index,
        **decays,
    )


def _parameters(
    part: Part,
    features: PhaseMap,
    index: int,
    recipe: Recipe,
    task: Task,
    classes: np.ndarray | None,
) -> np.ndarray:
    """Those of one member, in the task's units. This undoes ``Ensemble.of``."""
    start, block, layer = part.start, features.blocks[index], features.layers[index]
    shape, count = recipe.shape(task), block.effects.shape[1]
    own = shape.parameters(vector := np.zeros(shape.n_parameters, np.float32))
    coef = start.with_classes(classes).coef / task.unit / part.learning.shares[index]
    first = sum(len(earlier.bias) for earlier in features.layers[:index])
    own.phases[:], own.embedding[:] = block.phases, block.embedding
    own.hidden[:], own.bias[:] = layer.hidden.reshape(own.hidden.shape), layer.bias
    own.readout[:] = coef[first : first + recipe.units].T
    own.effects[:, : shape.outputs] = block.effects @ coef[-count:]
    direct = (layer.direct @ coef[-count:]).reshape(recipe.panels, 2, PANEL, shape.outputs)
    own.direct[:] = direct.transpose(0, 3, 1, 2)
    return vector

"""Training goes on: on the new rows, and on made-up ones that the model as it was has labelled."""

from dataclasses import dataclass, replace

import numpy as np

from streamrff.backends.network import PANEL
from streamrff.core.blocks import Block, concatenate
from streamrff.core.encoding import Encoding
from streamrff.core.maps.phases import PhaseMap
from streamrff.core.maps.terms import CYCLES, ColumnTerm
from streamrff.methods.ridge.cells.design import design_cells
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.detection import date_columns
from streamrff.methods.ridge.learning import design as learning
from streamrff.methods.ridge.learning.ensemble import PRESETS, Ensemble, train_ensemble, weigh
from streamrff.methods.ridge.learning.examples import Task, TrainingSet
from streamrff.methods.ridge.learning.hyperparameters import Hyperparameters
from streamrff.methods.ridge.learning.terms import choose_terms
from streamrff.methods.ridge.learning.training import train
from streamrff.methods.ridge.revision.growth import lengthened, refined, with_terms
from streamrff.methods.ridge.revision.submodel import Submodel
from streamrff.methods.ridge.solvers.newton_sums import WarmStart
from streamrff.methods.sample import LargeSample, Workers

# New members replace the old where real rows have this share of the weight, and are this many
# for each that those were trained on.
_MOSTLY, _AS_MANY = 0.75, 0.5
_EPOCHS, _LEAST_STEPS, _BATCH = 10, 600, 256
_LEAST_PACE = 0.1


@dataclass(frozen=True)
class UpdateSet:
    """Rows with coded targets."""

    held: Block
    real: Block
    synthetic: Block
    classes: np.ndarray | None
    share: float  # of the weight, that the members have not been trained for


def retrained(
    model: Submodel, update: UpdateSet, encoding: Encoding, most_features: int, workers: Workers
) -> RidgeDesign:
    design = model.design
    held, real, loss = update.held, update.real, model.solver.loss
    both = concatenate([real, update.synthetic])
    both = both[np.random.default_rng([design.seed, len(real)]).permutation(len(both))]
    features = with_terms(design.features, _terms(design, both, update.synthetic, encoding))
    every = concatenate([held, both])
    data = TrainingSet.of(every, features.terms, len(held), loss, workers)
    outnumber = len(real) >= max(learning.FEWEST_ROWS, _AS_MANY * model.learning.n_rows)
    if not features.layers or (outnumber and real.weights.sum() >= _MOSTLY * both.weights.sum()):
        found = train_ensemble(data, encoding.n_columns, most_features, workers, design.seed)
    else:
        level = _level(model.start.with_classes(update.classes), features, both)
        found = _continued(model, features, data, level, update, workers)
    guards = (
        replace(guard, shares=(counts := data.task.counts[guard.term]) / counts.sum())
        if len(guard.shares)
        else guard
        for guard in features.guards
    )
    features = replace(found.features, guards=tuple(guards))
    cells, readout = None, (found.coef, found.intercept)
    if design.backtest is None:
        sample = LargeSample(every, len(every), False, encoding, "drop", design.seed, workers)
        cells = design_cells(features, readout, data.task, every, len(held), sample, design.seed)
    return learning.learnt_design(
        design, found, features, data, update.classes, model.solver.n_rows, cells
    )


def _continued(
    model: Submodel,
    features: PhaseMap,
    data: TrainingSet,
    level: np.ndarray,
    update: UpdateSet,
    workers: Workers,
) -> Ensemble:
    """Each member goes on from where it was, about this ``level``."""
    task = replace(data.task, origin=data.task.origin + (level - data.task.level) / data.task.unit)
    configs = [_config(model, i, data.n_rows, update.share) for i in range(len(features.blocks))]
    starts = [
        _parameters(model, features, i, one, task, update.classes) for i, one in enumerate(configs)
    ]
    members = train(replace(data, task=task), configs, workers, starts)
    found = Ensemble.of(task, features.n_inputs, members, weigh(task, data.held, members))
    return replace(found, intercept=level)


def _terms(
    design: RidgeDesign, rows: Block, synthetic: Block, encoding: Encoding
) -> list[ColumnTerm]:
    """Also for columns that had not varied, and for cycles that the dates had not run through."""
    own = {(term.column, term.kind): term for term in design.features.terms}
    used = {column for column, _ in own}
    forecast = [(column, "number") for column in date_columns(encoding) if design.backtest]
    for term in choose_terms(rows.X, encoding, learning.knots_for(len(rows))):
        if (key := (term.column, term.kind)) in own and key in forecast:
            own[key] = lengthened(own[key], term.knots[-1])
        elif key in own:
            own[key] = refined(own[key], term) if len(term.knots) else own[key]
        elif term.column in used:
            own |= {key: term} if term.kind in CYCLES else {}
        elif term.kind != "embedded" and not np.ptp(synthetic.X[:, term.column]):
            own[key] = term
    return sorted(own.values(), key=lambda term: term.kind == "embedded")


def _level(start: WarmStart, features: PhaseMap, rows: Block) -> np.ndarray:
    """The best intercept for the features as they are, as training does not move it."""
    loss = start.loss
    scores, level = features.project(rows.X, start.coef), start.intercept
    for _ in range(1 if loss.is_quadratic else 8):
        if loss.has_link:
            means = (
                loss.constant(Y, rows.weights) for Y in (rows.y, loss.expected(scores + level))
            )
            level = level + np.subtract(*means)
        else:
            level = level + np.average(loss.slopes(scores + level, rows.y)[0], 0, rows.weights)
    return level


def _config(model: Submodel, index: int, n_rows: int, share: float) -> Hyperparameters:
    """The less the new rows weigh, the less there is to unlearn."""
    config, layer = (
        PRESETS[model.learning.presets[index]],
        model.design.features.layers[index],
    )
    decays = {
        name: share * getattr(config, name)
        for name in ("phase_decay", "hidden_decay", "readout_decay")
    }
    return replace(
        config,
        panels=len(model.design.features.blocks[index].phases),
        deep=len(layer.hidden) // (2 * PANEL),
        units=len(layer.bias),
        batch=_BATCH,
        steps=max(_LEAST_STEPS, _EPOCHS * n_rows // _BATCH),
        pace=max(_LEAST_PACE, share**0.5),
        seed=model.design.seed + index,
        **decays,
    )


def _parameters(
    model: Submodel,
    features: PhaseMap,
    index: int,
    config: Hyperparameters,
    task: Task,
    classes: np.ndarray | None,
) -> np.ndarray:
    """Those of one member, in the task's units. This undoes ``Ensemble.of``."""
    start, block, layer = model.start, features.blocks[index], features.layers[index]
    shape, count = config.shape(task), block.effects.shape[1]
    own = shape.parameters(vector := np.zeros(shape.n_parameters, np.float32))
    coef = start.with_classes(classes).coef / task.unit / model.learning.shares[index]
    first = sum(len(earlier.bias) for earlier in features.layers[:index])
    own.phases[:], own.embedding[:] = block.phases, block.embedding
    own.hidden[:], own.bias[:] = layer.hidden.reshape(own.hidden.shape), layer.bias
    own.readout[:] = coef[first : first + config.units].T
    own.effects[:, : shape.outputs] = block.effects @ coef[-count:]
    direct = (layer.direct @ coef[-count:]).reshape(config.panels, 2, PANEL, shape.outputs)
    own.direct[:] = direct.transpose(0, 3, 1, 2)
    return vector

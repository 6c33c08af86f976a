"""The scale of a robust loss, from what short trainings leave of the held rows."""

from dataclasses import replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.budget import portion
from streamrff.core.maps.terms import ColumnTerm
from streamrff.methods.parts import Workers
from streamrff.methods.ridge.learning.examples import TrainingSet
from streamrff.methods.ridge.learning.hyperparameters import PRESETS
from streamrff.methods.ridge.learning.training import train
from streamrff.methods.ridge.losses import Loss

# Their rows, steps and presets, and how many there are in turn.
_ROWS, _STEPS, _PRESETS, _ROUNDS = 2**16, 400, ("smooth", "bent"), 2


def with_scale(
    loss: Loss, rows: Block, terms: tuple[ColumnTerm, ...], n_held: int, workers: Workers, seed: int
) -> tuple[Loss, Block]:
    """The first rows are held. Wild ones among them lose their weight, as their deviance would
    hide the differences between models.
    """
    if not loss.is_robust:
        return loss, rows
    loss = loss.scaled_to(rows.y, rows.weights)
    configs = [replace(PRESETS[name], steps=_STEPS, seed=seed) for name in _PRESETS]
    for _ in range(_ROUNDS):
        data = TrainingSet.of(rows[: n_held + _ROWS], terms, n_held, loss, workers)
        with portion(0.05):
            best = min(train(data, configs, workers), key=lambda member: member.error)
        residuals = (data.held.Y - best.scores) * data.task.unit
        loss = loss.scaled_to(residuals, data.held.weight)
    factors = np.append(np.where(loss.is_outlier(residuals), 1e-12, 1), np.ones(len(rows) - n_held))
    return loss, replace(rows, weight=rows.weights * factors)

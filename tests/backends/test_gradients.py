"""The trainer's gradients, against finite differences of the network in dense NumPy."""

from dataclasses import replace

import numpy as np
import pytest

from streamrff.backends.cpu import network
from streamrff.backends.cpu.lanes import aligned
from streamrff.backends.network import BETA1, Batches
from streamrff.core.maps.terms import lay_out
from streamrff.methods.ridge.learning.hyperparameters import (
    PRESETS,
    first_parameters,
    learning_rates,
)
from tests.backends.test_training import TERMS, training_data


def dense_scores(own, terms, places):
    parts, first = [], 0
    for term, at in zip(terms, places.T.astype(float), strict=True):
        if term.kind == "embedded":
            parts.append(own.embedding[first + at.astype(int)])
            first += term.n_levels
        else:
            parts.append(np.maximum(0, 1 - np.abs(at[:, None] - np.arange(term.n_levels))))
            parts[-1][:, term.pinned] *= term.pinned < 0
    rows = np.hstack(parts)
    angles = 2 * np.pi * rows @ own.phases
    Z = np.stack([np.cos(angles), np.sin(angles)], axis=2)
    a = (Z[: len(own.hidden)].reshape(len(own.hidden), len(rows), -1) @ own.hidden).sum(
        0
    ) + own.bias
    units = a * (1 + a / np.sqrt(a**2 + 0.3)) / 2
    effects = rows @ own.effects[:, : len(own.readout)]
    return effects + np.einsum("pihl,pkhl->ik", Z, own.direct) + units @ own.readout.T


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "tweedie", "quantile"])
def test_a_step_follows_the_gradient_of_the_deviance(loss):
    (task, rows), rng = training_data(loss, TERMS), np.random.default_rng(0)
    config = replace(PRESETS["bent"], panels=3, deep=2, units=128)
    shape, layout, rows = config.shape(task), lay_out(TERMS), rows[:200]
    vector = aligned(first_parameters(task, config) + rng.normal(0, 0.02, shape.n_parameters))
    own, moments = shape.parameters(vector), shape.moments(aligned(np.zeros(shape.n_moments)))
    exact = shape.parameters(vector.astype(float))
    found = network.scores(own, layout, rows.coords)
    np.testing.assert_allclose(found, dense_scores(exact, TERMS, rows.coords), atol=2e-5)

    still = Batches(rows.coords[None], rows.Y[None], rows.weight[None], np.zeros(1), 0)
    rates, origin = learning_rates(task, config), task.origin.astype("f4")
    network.descend(
        own, moments, rates, layout, still, task.objective.gradient(len(origin)), origin
    )

    def adams(moment):
        return moment.reshape(-1, 2, 64)[:, 0].ravel() / (1 - BETA1)

    def deviance():
        scores = dense_scores(exact, TERMS, rows.coords) + task.origin
        return rows.weight @ task.objective.deviance(scores, rows.Y)

    gradients = {name: adams(getattr(moments, name)) for name in ("direct", "bias", "readout")}
    gradients |= {"hidden": moments.hidden_sums, "effects": moments.effect_sums}
    gradients["phases"] = 2 * np.pi * adams(moments.phases[:, 0])  # it is taken in radians
    for name, gradient in gradients.items():
        part = getattr(exact, name)
        move = 1e-6 * rng.normal(size=part.shape)
        move *= (rates.phases.rows > 0)[:, None] if name == "phases" else 1
        if name == "effects":  # a pinned row stays at zero
            move[(layout[:, 0] + layout[:, 1])[layout[:, 1] >= 0]] = 0
        part += move
        after = deviance()
        part -= 2 * move
        slope = (deviance() - after) / 4
        part += move
        assert gradient.ravel() @ move.ravel() == pytest.approx(slope, rel=2e-3), name

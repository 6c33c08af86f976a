"""Training steps on the GPU back end, against the processor's."""

from dataclasses import replace

import numpy as np
import pytest

from streamrff.backends.cpu.lanes import aligned
from streamrff.backends.devices import active, using
from streamrff.backends.network import Batches
from streamrff.core.blocks import Block
from streamrff.core.maps.terms import ColumnTerm, lay_out
from streamrff.engine.workers import DaskWorkers
from streamrff.methods.ridge.learning.ensemble import PRESETS
from streamrff.methods.ridge.learning.examples import TrainingSet
from streamrff.methods.ridge.learning.hyperparameters import first_parameters, learning_rates
from streamrff.methods.ridge.losses import LOSSES, Quantile

STEPS, BATCH = 9, 96
TERMS = (
    ColumnTerm(0, "number", np.linspace(-2, 2, 50), 51, 20),
    ColumnTerm(1, "number", np.arange(4.0), 5, 0, flag=5),
    ColumnTerm(2, "category", np.empty(0), 4),
    ColumnTerm(3, "embedded", np.empty(0), 30),
    ColumnTerm(4, "embedded", np.empty(0), 7),
)


def training_data(loss, terms):
    rng, n = np.random.default_rng(0), STEPS * BATCH
    X = np.c_[rng.normal(size=n), rng.integers([4, 4, 30, 7], size=(n, 4)), rng.random(n) < 0.1]
    signal = np.sin(2 * X[:, :1]) + X[:, 1:4] / [3, 4, 30]
    Y = {
        "squared": signal[:, :2],
        "poisson": rng.poisson(np.exp(signal[:, :1])).astype(float),
        "logistic": 2.0 * np.eye(3)[signal.argmax(axis=1)] - 1,
        "tweedie": rng.gamma(rng.poisson(np.exp(signal[:, :1]))),
        "quantile": (signal[:, :1] + rng.normal(size=(n, 1))).repeat(2, axis=1),
    }[loss]
    own = Quantile(quantiles=(0.2, 0.7)) if loss == "quantile" else LOSSES[loss]
    workers = DaskWorkers()
    data = TrainingSet.of(
        Block(X, Y, rng.uniform(0.5, 2, n)), terms, 0, own.scaled_to(Y, np.ones(n)), workers
    )
    return data.task, workers.fetch(data.shards.kept)[0]


@pytest.mark.parametrize(
    ("loss", "terms"),
    [
        ("squared", TERMS),
        ("logistic", TERMS),
        ("poisson", TERMS[:3]),
        ("squared", TERMS[2:4]),
        ("tweedie", TERMS[:3]),
        ("quantile", TERMS[:3]),
    ],
    ids=[
        "two targets",
        "three classes",
        "counts, no embedding",
        "no numbers",
        "costs",
        "quantiles",
    ],
)
def test_the_device_takes_the_processors_steps(gpu, loss, terms):
    task, rows = training_data(loss, terms)
    config = replace(next(iter(PRESETS.values())), panels=3, deep=2, units=128, steps=400)
    shape, layout = config.shape(task), lay_out(terms)
    # At the true start many gradients are zero, and Adam would follow the sign of their rounding.
    start = first_parameters(task, config)
    for part in shape.parameters(start)[2:]:
        part += np.random.default_rng(1).normal(0, 0.05, part.shape)
    parts = [a.reshape(STEPS, BATCH, *a.shape[1:]) for a in (rows.coords, rows.Y, rows.weight)]
    paces, origin, found = np.linspace(1, 0.3, STEPS), task.origin.astype("f4"), []
    for device in ("cpu", gpu):
        vector, moments = aligned(start), aligned(np.zeros(shape.n_moments, "f4"))
        own = shape.parameters(vector), shape.moments(moments), learning_rates(task, config)
        with using(device):
            for run in (slice(0, 3), slice(3, STEPS)):  # the moments cross to the host and back
                batches = Batches(*(part[run] for part in parts), paces[run], run.start)
                active().descend(
                    *own, layout, batches, task.objective.gradient(len(origin)), origin
                )
            found.append((own[0], active().member_scores(own[0], layout, rows.coords)))
    for name, first, ours, theirs in zip(
        found[0][0]._fields, shape.parameters(start), found[0][0], found[1][0], strict=True
    ):
        moved = np.linalg.norm(ours - first)
        assert moved > 0 or not first.size, name
        assert np.linalg.norm(theirs - ours) <= 2e-3 * moved, name
    np.testing.assert_allclose(found[1][1], found[0][1], atol=2e-3)

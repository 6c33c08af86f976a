"""Training in rounds: its shards, fresh rows, time limit, checkpoints, progress and plan."""

import itertools
import math
import subprocess
import sys
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import streamrff as sr
from streamrff.backends.cpu.backend import CpuBackend
from streamrff.core import budget
from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding
from streamrff.engine import pilot, progress, sampling
from streamrff.engine.workers import DaskWorkers
from streamrff.methods.ridge.learning import design as learning
from streamrff.methods.ridge.learning import ensemble, examples, training
from streamrff.methods.ridge.learning.terms import choose_terms
from streamrff.methods.ridge.losses import LOSSES
from streamrff.methods.ridge.method import Ridge
from streamrff.models import setup
from streamrff.storage.store import Store
from tests.engine.watched import Watched

N = 6000
X = np.random.default_rng(0).normal(size=(N, 3))
Y = np.sin(2 * X[:, 0]) * X[:, 1] + 0.1 * np.random.default_rng(1).normal(size=N)


def ridge(**settings):
    return sr.KernelRidge(**{"n_features": 256, "random_state": 0} | settings)


@pytest.fixture(autouse=True)
def two_members(monkeypatch):
    configs = list(ensemble.PRESETS.values())[1:3]
    monkeypatch.setattr(
        learning, "train_ensemble", partial(ensemble.train_ensemble, configs=configs)
    )


@pytest.fixture
def steps(monkeypatch):
    """The paces of each run of steps. ``after`` is called as each one ends."""
    seen, descend = SimpleNamespace(paces=[], after=lambda: None), CpuBackend.descend

    def watched(*arguments):
        descend(*arguments)
        seen.paces.append(arguments[4].paces)
        seen.after()

    seen.count = lambda: sum(map(len, seen.paces))
    monkeypatch.setattr(CpuBackend, "descend", staticmethod(watched))
    return seen


def assert_same(model, other):
    np.testing.assert_array_equal(model.predict(X), other.predict(X))


@pytest.mark.slow
def test_neither_chunks_nor_threads_have_a_say(tmp_path):
    rows = np.random.default_rng(0).normal(size=(17_000, 3))  # more than a pilot
    rows = rows[np.argsort(y := np.sin(2 * rows[:, 0]) * rows[:, 1])]
    y = np.sort(y) + 0.1 * np.random.default_rng(1).normal(size=len(y))
    whole = ridge().fit(rows, y)
    with dask.config.set(num_workers=5):
        chunked = ridge().fit(Watched(tmp_path, rows, 700).array, y)
    assert [step.error for step in chunked.tuning_.steps] == [s.error for s in whole.tuning_.steps]
    np.testing.assert_allclose(chunked.predict(X), whole.predict(X), atol=1e-4)
    assert chunked.n_passes_ == 1
    assert chunked.score(X, Y) > 0.95


@pytest.mark.parametrize("ends", [[400, 400, 650], [10, 2000], range(50, 5000, 50)], ids=str)
def test_the_shards_that_the_rows_lie_in_have_no_say(ends):
    rows, workers = Block(X, Y[:, None]), DaskWorkers("cpu")
    terms = choose_terms(X, Encoding(3, np.zeros(3)), 16, 1.0)
    data = examples.TrainingSet.of(rows, terms, 500, LOSSES["squared"], workers)
    (whole,) = workers.fetch(data.shards.kept)
    parts = [whole[own] for own in np.split(np.arange(len(whole)), ends)]
    shards = examples.Shards([*map(workers.share, parts)], [*map(len, parts)])
    configs = [replace(ensemble.PRESETS["smooth"], steps=240)]
    (one,), (other,) = (
        training.train(own, configs, workers) for own in (data, replace(data, shards=shards))
    )
    assert one.error < 0.5
    np.testing.assert_array_equal(other.parameters, one.parameters)


@pytest.mark.slow
def test_a_class_and_a_range_that_only_the_workers_see_are_learnt():
    rows = np.random.default_rng(0).normal(size=(300_000, 4))  # the client fetches under half
    labels = np.where(rows[:, 0] > 0, "high", "low")
    labels[:6] = rare = list("abcdef")
    model = sr.KernelRidgeClassifier(n_features=128, time_limit=1e-9, random_state=0)
    design = model.fit(rows, labels)._solved().design
    assert design.solver.start.classes.tolist() == [*rare, "high", "low"]
    ends = [term.knots[[0, -1]] for term in design.features.terms]
    np.testing.assert_array_equal(ends, np.c_[rows.min(axis=0), rows.max(axis=0)])


@pytest.mark.slow
def test_fresh_rows_teach_what_the_sample_is_too_small_for(tmp_path):
    rng, size = np.random.default_rng(0), 17_000
    rows = rng.uniform(-1, 1, size=(9 * size, 4))
    truth = np.sin(9 * rows[:, 0]) + np.sin(5 * rows[:, 1]) * rows[:, 2] + np.abs(rows[:, 3])
    store, y = Watched(tmp_path, rows, size // 34), truth + rng.normal(size=len(rows))
    with dask.config.set({"streamrff.sample-rows": size}):
        model = ridge().fit(store.array, y)
    assert model.n_passes_ == math.ceil(store.reads().total() / (9 * 34)) > 2
    assert len(model.tuning_.steps) == 2 + 2 + 1  # narrow members, wide ones, and their mean

    # The pass gives this one every row too, but its features know only a sample's worth.
    other = ridge().fit(rows, y, like=ridge().fit(rows[:size], y[:size]))
    errors = [np.var(own.predict(rows[-3000:]) - truth[-3000:]) for own in (model, other)]
    assert errors[0] < 0.85 * errors[1]


@pytest.mark.slow
def test_sites_that_the_sampled_chunks_lack_are_learnt(monkeypatch):
    # A sample skips chunks only from 20 million rows, which would take minutes.
    monkeypatch.setattr(pilot, "_SPREAD_UP_TO", 1000)
    monkeypatch.setattr(pilot, "PILOT_ROWS", 1024)
    monkeypatch.setattr(sampling, "_MANY_ROWS", 1000)
    chunk, a = np.arange(42_000) // 200, np.random.default_rng(0).normal(size=42_000)
    is_own = chunk % 10 == 5
    table = pd.DataFrame(
        {"a": a, "site": np.where(is_own, np.char.add("s", chunk.astype(str)), "main")}
    )
    table["y"] = np.sin(a) + is_own * 3 * (-1) ** (chunk // 10)
    with dask.config.set({"streamrff.sample-rows": 8000}):
        model = ridge(n_features=128).fit(dd.from_pandas(table, 210), "y", groups=False)
    assert model.score(table[::7], "y") > 0.98
    assert model.n_passes_ == 4  # the first pass, the missed rows, their sample, and the pass


@pytest.mark.parametrize("interval", [0, "1h"], ids=["killed", "Ctrl-C"])
@pytest.mark.slow
def test_a_fit_resumes_between_rounds_and_gives_the_undisturbed_model(steps, interval, tmp_path):
    Y = np.sin(X[:, 0]) + X[:, 1]  # with no noise, so that a second generation is trained
    calm, total = ridge().fit(X, Y), len(steps.paces)
    steps.paces.clear()

    def stop():
        if len(steps.paces) > 0.8 * total:
            raise KeyboardInterrupt if interval else SystemExit

    steps.after = stop
    with dask.config.set({"streamrff.checkpoint-interval": interval}):
        with pytest.raises((KeyboardInterrupt, SystemExit)):
            ridge().fit(X, Y, checkpoint=tmp_path / "run")
        assert len(Store(tmp_path / "run").read()[1].journal) == 2  # both generations
        with pytest.raises(Exception, match="other settings"):
            ridge(random_state=1).fit(X, Y, checkpoint=tmp_path / "run")
    steps.after = lambda: None
    steps.paces.clear()
    resumed = ridge().fit(X, Y, checkpoint=tmp_path / "run")
    assert 0 < len(steps.paces) < 0.3 * total
    assert_same(resumed, calm)


@pytest.mark.slow
def test_under_a_time_limit_the_rates_still_fall_to_nothing(steps, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: steps.count() / 100)  # only steps take time
    for module in (budget, training, setup):
        monkeypatch.setattr(module, "time", clock)
    free, seconds = ridge().fit(X, Y), clock.monotonic()
    steps.paces.clear()
    assert_same(ridge(time_limit=3 * seconds).fit(X, Y), free)
    steps.paces.clear()
    hurried = ridge(time_limit=seconds / 2).fit(X, Y)
    assert seconds / 3 < clock.monotonic() <= seconds / 2
    assert steps.paces[-1][-1] < 0.02 * np.concatenate(steps.paces).max()
    assert hurried.score(X, Y) > 0.9
    steps.paces.clear()
    assert ridge(time_limit=1e-9).fit(X, Y).solver_ == "newton"  # no grid wins by default
    assert steps.count() < 20


@pytest.mark.parametrize("limit", [0, -1, "10s", True, np.nan])
def test_a_time_limit_is_a_number_of_seconds(limit):
    with pytest.raises(ValueError, match="time_limit must be"):
        ridge(time_limit=limit).fit(X, Y)


def test_one_bar_shows_the_validation_loss(monkeypatch, capsys):
    minutes = itertools.count(step=60)  # every look at the clock is a minute later
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=minutes.__next__))
    with dask.config.set({"streamrff.progress": True}):
        model = ridge().fit(X, Y)
    lines = [line for line in capsys.readouterr().err.splitlines() if "validation loss" in line]
    shares = [int(line.split()[1].rstrip("%,")) for line in lines]
    assert shares == sorted(shares)
    assert shares.count(100) == 1
    assert float(lines[-1].split()[-1]) == pytest.approx(1 - model.validation_score_, rel=0.5)


@pytest.mark.parametrize("stage", ["The pass", "Work on the sample", "The solve"])
def test_what_a_later_stage_would_refuse_is_refused_by_the_plan_and_before_training(
    stage, steps, monkeypatch
):
    much = {
        "The pass": "streamrff.engine.plan._reading_bytes",
        "Work on the sample": "streamrff.methods.ridge.method.least_memory",
        "The solve": "streamrff.methods.ridge.solvers.direct.GramSolver.solve_bytes",
    }[stage]
    design = Ridge.design

    def then_costly(*arguments):
        found = design(*arguments)
        patch.setattr(much, lambda *_: 2**40)
        return found

    monkeypatch.setattr(Ridge, "design", then_costly)
    for call in (ridge().plan, ridge().fit):
        with (
            monkeypatch.context() as patch,
            dask.config.set({"streamrff.memory-limit": "100GB"}),
            pytest.raises(MemoryError, match=f"{stage} needs"),
        ):
            call(X, Y)
    assert not steps.paces


@pytest.mark.slow
def test_thousands_of_classes_are_refused_within_the_limit():
    script = """
import dask, numpy as np, streamrff as sr
from streamrff.engine.cluster import peak_memory
rng = np.random.default_rng(0)
y = rng.integers(1800, size=17_000)
with dask.config.set({"streamrff.memory-limit": "600MB"}):
    try:
        sr.KernelRidgeClassifier(n_features=128).fit(rng.normal(size=(len(y), 4)), y)
    except MemoryError:
        print(peak_memory())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert int(done.stdout) < 600e6


@pytest.mark.slow
def test_replicas_learn_together_and_resume_to_the_same_model(steps, tmp_path):
    """A wide member has them from four threads and 120,000 rows."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(135_000, 4))
    truth = np.sin(2 * rows[:, 0]) * rows[:, 1]
    y = truth + 0.3 * rng.normal(size=len(rows))
    with dask.config.set(num_workers=4):
        calm, total = ridge().fit(rows, y), len(steps.paces)
        steps.paces.clear()

        def stop():
            if len(steps.paces) > 0.9 * total:
                raise KeyboardInterrupt

        steps.after = stop
        with pytest.raises(KeyboardInterrupt):
            ridge().fit(rows, y, checkpoint=tmp_path / "run")
        states = [*Store(tmp_path / "run").read()[1].journal.values()][-1]["states"]
        assert all(velocity is not None for *_, velocity in states)
        steps.after = lambda: None
        resumed = ridge().fit(rows, y, checkpoint=tmp_path / "run")
    errors = [step.error for step in calm.tuning_.steps]
    assert max(errors[2:4]) < 1.03 * 0.3**2 / np.var(y)  # each leaves little but the noise
    assert np.std(calm.predict(rows[:5000]) - truth[:5000]) < 0.05
    np.testing.assert_allclose(resumed.predict(rows[:500]), calm.predict(rows[:500]), atol=1e-4)

"""Random effects, against the mixed-model equations and the effects that made the data."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special

from streamrff.core.blocks import Block
from streamrff.core.maps.terms import ColumnTerm
from streamrff.core.records import array_bytes
from streamrff.engine.workers import DaskWorkers
from streamrff.methods.parts import Parts
from streamrff.methods.ridge.classes import code_labels
from streamrff.methods.ridge.effects import RandomEffects
from streamrff.methods.ridge.learning.ids import choose_effects
from streamrff.methods.ridge.losses import LOSSES

pytestmark = pytest.mark.filterwarnings("error")
SQUARED = LOSSES["squared"]
BLANK = RandomEffects((), np.full(4, np.inf), 12345)


def fit(X, Y, combinations, loss=SQUARED, weight=None, blank=BLANK):
    rows = blank.read(Block(X, Y, weight), np.zeros(Y.shape), range(X.shape[1]))
    return blank.fitted(combinations, rows, loss)


def answers(scores, loss, rng):
    if loss == "logistic":
        labels = np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)
        return code_labels(labels, np.arange(scores.shape[1]))
    return rng.poisson(np.exp(scores)) * 1.0 if loss == "poisson" else rng.normal(scores)


def crossed(n, levels, seed=0, loss="squared", outputs=1, spreads=(0.5, 1.0)):
    """An effect of the first column, and one of its pair with the second."""
    rng = np.random.default_rng(seed)
    first, second = (rng.integers(count, size=n) for count in levels)
    scores = rng.normal(0, spreads[0], (levels[0], outputs))[first]
    scores += rng.normal(0, spreads[1], (*levels, outputs))[first, second]
    return np.c_[first, second] * 1.0, answers(scores, loss, rng), scores


@pytest.mark.parametrize(
    ("name", "outputs"),
    [("squared", 1), ("squared", 2), ("poisson", 1), ("logistic", 2), ("logistic", 4)],
)
def test_the_effects_minimise_the_penalised_deviance(name, outputs):
    (X, Y, _), loss = crossed(1500, (12, 6), 0, name, outputs), LOSSES[name]
    weight = np.random.default_rng(1).uniform(0.5, 2, len(X))
    found = fit(X, Y, [(0,), (0, 1)], loss, weight)
    Z = np.hstack([np.eye(12)[X[:, 0].astype(int)], np.eye(72)[(X @ [6, 1]).astype(int)]])
    penalty = np.repeat([term.penalty[:, 0] for term in found.terms], [12, 72], axis=0)
    level = sum(term.mean[:, 0] for term in found.terms)

    def objective(flat):
        u = flat.reshape(penalty.shape)
        pull = Z.T @ (weight[:, None] * loss.slopes(level + Z @ u, Y)[0])
        value = weight @ loss.deviance(level + Z @ u, Y) + np.sum(penalty * u**2)
        return value, 2 * (penalty * u - pull).ravel()

    best = optimize.minimize(objective, np.zeros(penalty.size), jac=True, method="L-BFGS-B")
    expected = level + Z @ best.x.reshape(penalty.shape)
    means = loss.expected(expected)
    assert np.std(loss.expected(found(X)) - means) < 0.05 * np.std(means)


def test_each_target_learns_its_own_prior_variance():
    X, first, _ = crossed(20_000, (300, 20), 0, spreads=(0.0, 0.5))
    noise = np.random.default_rng(1).normal(size=first.shape)
    (term,) = fit(X, np.c_[first, 1e6 * noise], [(0, 1)]).terms
    # The penalty is the noise's variance over the effects'.
    assert term.penalty[0, 0] == pytest.approx(1 / 0.5**2, rel=0.3)
    assert term.penalty[1, 0] > 25


@pytest.mark.parametrize("seed", range(3))
def test_units_of_targets_and_weights_change_nothing(seed):
    X, Y, _ = crossed(2000, (60, 8), seed)
    scale, weight = 10.0 ** np.random.default_rng(seed).uniform(-40, 40, 2)
    scaled = fit(X, scale * Y, [(0,), (0, 1)], weight=np.full(len(X), weight))
    expected = fit(X, Y, [(0,), (0, 1)])(X)
    np.testing.assert_allclose(scaled(X) / scale, expected, atol=1e-9)
    np.testing.assert_allclose(scaled.within(2**20)(X) / scale, expected, atol=1e-6)


def test_a_key_of_one_row_is_not_kept_and_stands_for_unseen_ones():
    rng = np.random.default_rng(0)
    X = np.append(np.arange(3000) % 100, 1000 + np.arange(500))[:, None] * 1.0
    Y = 2.0 * (X >= 1000) + rng.normal(size=100)[X.astype(int) % 100] + rng.normal(size=X.shape)
    found = fit(X, Y, [(0,)])
    assert len(found.terms[0].keys) == 100
    assert not np.isin(found.terms[0].keys, X).any()
    unseen = found(np.array([[1000.0], [1499], [-5], [1e300], [7e9]]))
    assert np.ptp(unseen) == 0
    assert unseen[0, 0] == pytest.approx(Y[3000:].mean(), abs=0.02)


def test_whole_numbers_beyond_float32_are_told_apart():
    X = 2.0**50 + np.arange(400)[:, None] % 2
    found = fit(X, X - 2.0**50 + np.random.default_rng(0).normal(0, 0.1, X.shape), [(0,)])
    np.testing.assert_allclose(found(X[:2])[:, 0], [0, 1], atol=0.03)


@pytest.mark.parametrize("decay", [1.0, 0.3, 0.0])
def test_an_update_gives_the_posterior_of_all_the_rows(decay):
    X, Y, _ = crossed(3000, (50, 1))
    is_first = (np.arange(len(X)) < 1500) & (X[:, 0] < 40)
    before = fit(X[is_first], Y[is_first], [(0,)])
    later = Block(X[~is_first], Y[~is_first])
    after = before.updated(later, np.zeros(later.y.shape), SQUARED, decay=decay)
    (term,), ids, weight = before.terms, X[:, 0].astype(int), np.where(is_first, decay, 1.0)
    sums = np.bincount(ids, weight * Y[:, 0]) + (term.penalty * after.terms[0].mean).item()
    expected = sums / (np.bincount(ids, weight) + term.penalty.item())
    np.testing.assert_allclose(after(np.arange(50.0)[:, None])[:, 0], expected, rtol=2e-7)


def test_new_codes_and_classes_change_no_answer():
    X, Y, _ = crossed(2000, (30, 4), 0, "logistic", 2)
    found = fit(X, Y, [(0, 1)], LOSSES["logistic"], blank=replace(BLANK, unknown=np.r_[29.0, 4]))
    grown, moved = found.grown({0: 35}), np.where(X == 29, 35, X)
    np.testing.assert_array_equal(grown(moved), found(X))
    assert (grown(X) != found(X))[X[:, 0] == 29].all()  # that code now names a new category
    wider = found.with_targets(np.array([0, 2]), 3)(X)
    np.testing.assert_array_equal(wider, np.insert(found(X), 1, 0, axis=1))


def test_the_total_of_new_counts_is_right():
    rng, loss = np.random.default_rng(0), LOSSES["poisson"]
    X, pairs = rng.integers(50, size=(40_000, 4)), list(itertools.combinations(range(4), 2))
    scores = sum(rng.normal(0, 0.4, (50, 50, 1))[X[:, a], X[:, b]] for a, b in pairs)
    Y = answers(scores, "poisson", rng)[:10_000]
    rows = BLANK.read(Block(X[:10_000], Y), np.full(Y.shape, np.log(Y.mean())), range(4))
    found = BLANK.fitted(pairs, rows, loss)
    plain, balanced = (np.exp(f(X[10_000:])).mean() for f in (found, found.balanced(rows, loss)))
    assert plain < 0.93
    assert balanced == pytest.approx(1, abs=0.025)


def test_many_overlapping_terms_do_not_learn_the_noise():
    rng = np.random.default_rng(0)
    X, pairs = rng.integers(50, size=(6000, 4)), list(itertools.combinations(range(4), 2))
    scores = sum(rng.normal(0, 0.7, (50, 50, 1))[X[:, a], X[:, b]] for a, b in pairs)
    found = fit(X, rng.normal(scores), pairs)  # with about twice as many effects as rows
    assert all(1 < term.penalty.item() < 8 for term in found.terms)  # 2, and keys of one row


def test_a_bound_on_the_size_keeps_the_keys_that_matter():
    X, Y, truth = crossed(20_000, (200, 20), spreads=(0.0, 2.0))
    whole = fit(X, Y, [(0, 1)]).within(2**30)
    half = whole.within(array_bytes(whole) // 2)
    assert array_bytes(half) < 0.51 * array_bytes(whole)
    assert np.var(half(X) - truth) < 0.2 * np.var(truth)  # a random half would leave 0.5


def test_an_id_that_settles_the_answer_gives_finite_effects():
    X = np.arange(4000.0)[:, None] % 200
    classes = fit(X, code_labels(X[:, 0] % 2, np.arange(2)), [(0,)], LOSSES["logistic"])
    assert 0.99 < special.softmax(classes(X[:2]), axis=1).diagonal().min() < 1
    counts = fit(X, 500.0 * (X == 0), [(0,), (0,), (0,)], LOSSES["poisson"])
    assert np.exp(counts(X[:1])).item() == pytest.approx(500, rel=0.1)
    np.testing.assert_allclose(fit(X, X, [(0,)])(X), X, atol=0.5)


def choose(X, Y, levels, workers=None, loss=SQUARED, n_held=2000):
    workers, rows = workers or DaskWorkers(), Block(X * 1.0, Y)
    terms = [ColumnTerm(c, "embedded", np.empty(0), n + 1) for c, n in enumerate(levels)]
    blocks = list(rows[n_held:].split(4000))
    parts = Parts(tuple(map(workers.share, blocks)), tuple(map(len, blocks)), 5, workers)

    level = np.zeros(Y.shape[1])

    def network(X):
        return np.zeros((len(X), len(level)))

    return choose_effects(network, level, terms, loss, parts, lambda raw: raw, rows[:n_held])[0]


def planted(seed, loss="squared", outputs=1, levels=(300, 40, 25, 200, 6)):
    rng = np.random.default_rng(seed)
    X = rng.integers(levels, size=(22_000, len(levels)))
    scores = rng.normal(0, 0.7, (levels[1], levels[2], outputs))[X[:, 1], X[:, 2]]
    scores += rng.normal(0, 0.7, (levels[0], levels[4], outputs))[X[:, 0], X[:, 4]]
    return X, answers(scores, loss, rng), scores, levels


@pytest.mark.parametrize(("loss", "outputs"), [("squared", 1), ("poisson", 1), ("logistic", 3)])
def test_the_pairs_that_carry_something_are_chosen_and_no_others(loss, outputs):
    X, Y, _, levels = planted(0, loss, outputs)
    found = choose(X, Y, levels, loss=LOSSES[loss])
    assert {term.columns for term in found.terms if len(term.columns) > 1} == {(1, 2), (0, 4)}


@pytest.mark.parametrize("seed", range(3))
def test_noise_earns_no_effects_however_long_its_tails(seed):
    X, Y, _, levels = planted(seed)
    assert choose(X, 0.5 + np.random.default_rng(seed).standard_t(2, Y.shape), levels) is None


def test_effects_that_the_held_rows_never_meet_do_not_crowd_out_the_others():
    rng, levels = np.random.default_rng(0), (110, 30, 30)
    X = np.c_[np.arange(22_000) // 200, rng.integers(30, size=(22_000, 2))]  # days are held out
    Y = 3 * rng.normal(size=(110, 30, 1))[X[:, 0], X[:, 1]]
    Y += rng.normal(size=(30, 30, 1))[X[:, 1], X[:, 2]] + rng.normal(size=Y.shape)
    assert choose(X, Y, levels).terms[0].columns == (1, 2)


def test_workers_of_little_memory_still_use_every_shard():
    class Small(DaskWorkers):
        memory = 2**23 + 2**22

    X, Y, truth, levels = planted(1)
    errors = [np.var((choose(X, Y, levels, w)(X) - truth)[:2000]) for w in (None, Small())]
    assert errors[0] < 0.15
    assert errors[0] != errors[1] < 1.15 * errors[0]  # the first shards alone leave 0.25


def test_the_held_rows_are_fitted_only_by_the_final_effects():
    X, Y, _, levels = planted(2)
    X[:50, 1], X[:50, 2], Y[:50] = 0, 25, 5.0  # a pair that only held rows have
    found = choose(X, Y, (*levels[:2], 26, *levels[3:]))
    assert abs(found(X[:50]).mean()) < 0.5
    assert found.final(X[:50]).mean() == pytest.approx(5, abs=0.5)


def test_a_table_of_quantities_and_few_categories_starts_no_task():
    terms = [
        ColumnTerm(0, "number", np.linspace(0.1, 9.7, 200), 201),
        ColumnTerm(1, "number", np.arange(24.0), 25),
        ColumnTerm(2, "category", np.empty(0), 12),
    ]
    no_workers = Parts((), (), 3, None)
    assert choose_effects(None, None, terms, SQUARED, no_workers, None, None) == (None, 1)

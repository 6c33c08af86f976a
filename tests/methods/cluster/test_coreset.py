"""The statistics of a clustering pass: their laws, and their values."""

import dataclasses
import functools
import itertools
import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from streamrff.core.blocks import Block, Pilot
from streamrff.core.records import arrays_in
from streamrff.methods.cluster.centers import LloydStep
from streamrff.methods.cluster.coreset import CoresetSample
from streamrff.methods.cluster.design import SketchSettings, design_sketch
from streamrff.methods.cluster.sketch_map import PhasorSums, unit_rows
from streamrff.methods.drift.groups import GroupSketches


def design_for(X, **settings):
    n, d = X.shape
    pilot = Pilot(X, None, np.ones(n), n, n, False, True, np.zeros(d, bool), None, 2**30)
    return design_sketch(pilot, SketchSettings(3, **settings), np.random.default_rng(0))


def fold(statistic, block):
    return statistic.update(statistic.zero(), block)


RNG = np.random.default_rng(0)
ROWS = Block(RNG.standard_t(2, (400, 60)), None, RNG.exponential(size=400))
DESIGN, COSINE = design_for(ROWS.X[:100]), design_for(ROWS.X[:100], cosine=True)


@pytest.mark.parametrize(
    "statistic",
    [
        PhasorSums(DESIGN.map),
        PhasorSums(COSINE.map),
        LloydStep(DESIGN.coreset.anchors),
        GroupSketches(design_for(ROWS.X[:100], bandwidth=30.0).map.features, 1),
        CoresetSample(dataclasses.replace(DESIGN.coreset, size=40)),
    ],
    ids=["waves", "cosine", "lloyd", "groups", "coreset"],
)
@given(st.sets(st.integers(1, 399), max_size=5), st.randoms())
def test_chunking_and_order_do_not_matter(statistic, cuts, random):
    edges = [0, *sorted(cuts), 400]
    parts = [fold(statistic, ROWS[a:b]) for a, b in itertools.pairwise(edges)]
    random.shuffle(parts)
    values = functools.reduce(operator.add, parts), fold(statistic, ROWS)
    if isinstance(statistic, CoresetSample):
        values = [value.rows() for value in values]
    for merged, whole in zip(*(list(arrays_in(value)) for value in values), strict=True):
        np.testing.assert_allclose(merged, whole, rtol=1e-6, atol=1e-4)


def test_a_lloyd_step_sums_each_cluster():
    anchors = DESIGN.coreset.anchors
    U, totals = anchors.metric(ROWS.X), fold(LloydStep(anchors), ROWS)
    squares = cdist(U, anchors.points, "sqeuclidean")
    members = (squares == squares.min(axis=1, keepdims=True)) * ROWS.weight[:, None]
    np.testing.assert_allclose(totals.mass, members.sum(axis=0))
    np.testing.assert_allclose(totals.sums, members.T @ U)
    np.testing.assert_allclose(totals.costs, (members * squares).sum(axis=0), atol=1e-9)


def test_the_sample_is_unbiased_and_keeps_rare_far_rows():
    rng = np.random.default_rng(1)
    X, weight = rng.normal(size=(5000, 2)), rng.exponential(size=5000)
    plan = design_for(X[:500]).coreset
    X[[700, 4000]] = [[1e6, 0], [0, -50]]
    totals = []
    for seed in range(60):
        sampler = CoresetSample(dataclasses.replace(plan, size=200, seed=seed))
        rows = fold(sampler, Block(X, None, weight)).rows()
        assert {700, 4000} <= set(rows.position.tolist())
        totals.append([rows.weight.sum(), rows.weight @ rows.X[:, 1] ** 2])
    np.testing.assert_allclose(
        np.mean(totals, axis=0), [weight.sum(), weight @ X[:, 1] ** 2], rtol=0.03
    )


def test_many_rows_that_the_pilot_missed_do_not_crowd_out_the_rest():
    X = np.random.default_rng(2).normal(size=(5000, 2))
    sampler = CoresetSample(dataclasses.replace(design_for(X[:500]).coreset, size=200))
    X[2500:] += 1e5
    assert np.sum(fold(sampler, Block(X)).rows().position < 2500) >= 200


def test_unit_rows_survive_extreme_sizes_and_zeros():
    X = np.array([[3e300, 4e300], [3e-300, -4e-300], [0, 0]])
    np.testing.assert_allclose(unit_rows(X), [[0.6, 0.8], [0.6, -0.8], [0, 0]])

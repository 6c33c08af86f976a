"""The statistics of a clustering pass: their values. ``lawful.py`` has their laws."""

import dataclasses

import numpy as np
from scipy.spatial.distance import cdist

import streamrff as sr
from streamrff.core.blocks import Block
from streamrff.methods.cluster.centers import LloydStep
from streamrff.methods.cluster.coreset import CoresetSample
from streamrff.methods.cluster.geometry import unit_rows


def design_for(X):
    return sr.CompressiveGaussianMixture(3, random_state=0).fit(X)._setup.design


def fold(statistic, block):
    return statistic.update(statistic.zero(), block)


RNG = np.random.default_rng(0)
ROWS = Block(RNG.standard_t(2, (400, 60)), None, RNG.exponential(size=400))


def test_a_lloyd_step_sums_each_cluster():
    anchors = design_for(ROWS.X[:100]).coreset.anchors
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

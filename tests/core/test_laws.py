"""The laws that every statistic obeys. A new one fails here until it is listed."""

import copy
import dataclasses
import functools
import importlib
import pkgutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

import streamrff
from streamrff.core.audit import Auditor, Baseline
from streamrff.core.blocks import Block, concatenate
from streamrff.core.encoding import Encoding
from streamrff.core.kernels import Gaussian
from streamrff.core.maps.lattice import lattice_features
from streamrff.core.maps.linear import LinearMap
from streamrff.core.saved import fingerprint
from streamrff.core.scaling import Scaling
from streamrff.core.statistics.device import OnDevice
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.core.statistics.raw import BlockLengths, CellGaps, Checksum
from streamrff.core.statistics.sample import (
    AtPositions,
    ByWeight,
    RowSample,
    Sample,
    ThresholdSample,
    ThresholdSampling,
    Uniform,
)
from streamrff.core.statistics.scatter import FeatureCovariance, NormalEquations
from streamrff.core.statistics.sketch import SketchSum
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Joint, Summarise
from streamrff.methods.cluster.balance import Bids
from streamrff.methods.drift.groups import GroupSketches
from streamrff.methods.drift.profile import ColumnProfiles
from streamrff.methods.pca.low_rank import Factor
from streamrff.methods.ridge.classes import ClassCoding
from streamrff.methods.ridge.evaluation import ClassScores, Errors
from streamrff.methods.ridge.solvers.preconditioners import GramColumns
from streamrff.methods.ridge.solvers.toeplitz import LatticeEquations
from streamrff.methods.ridge.sums import RidgeSums
from streamrff.models.missed_rows import MissedRows
from tests.core.test_statistics import feature_map, fold, rows
from tests.methods.cluster import lawful as cluster
from tests.methods.pca import lawful as pca
from tests.methods.ridge import lawful as ridge

N = 120
ROWS = rows(N)
LABELLED = dataclasses.replace(ROWS, y=np.rint(ROWS.y[:, 0] / 3).astype(int))
GAPPY = dataclasses.replace(ROWS, X=np.where(np.abs(ROWS.X) < 0.1, np.nan, ROWS.X))
FEATURES, UNIT, ONES = feature_map(), Scaling.identity(3), np.ones(3)
EQUATIONS, LINEAR = (
    NormalEquations(FEATURES, n_targets=2),
    NormalEquations(LinearMap(UNIT), n_targets=2),
)


LATTICE = lattice_features(Gaussian(3.0), UNIT, -2 * ONES, 2 * ONES, 0.1, 500)
AUDITED = Summarise(
    Encoding(3, 0 * ONES), "impute", {"m": ColumnMoments(3)}, Baseline(9, -ONES, ONES)
)
AUDITOR = Auditor(Encoding(3, 0 * ONES), Baseline(9, -ONES / 9, ONES / 9))
MARKED = {key: 0.5 for key, _, _ in AUDITOR.anomalies(ROWS, ROWS)}

# Each statistic, its rows, and the rounding of its working precision.
LAWFUL = [
    (ColumnMoments(3), ROWS, 1e-10),
    (RowSample(20, 0, 5), ROWS, 0),
    (ThresholdSampling(ByWeight(0), np.inf, 20, 2**12), ROWS, 0),
    (FeatureCovariance(FEATURES), ROWS, 1e-10),
    (EQUATIONS, ROWS, 1e-10),
    (OnDevice(EQUATIONS, "cpu"), ROWS, 1e-10),
    (SketchSum(FEATURES, "float64"), ROWS, 1e-10),
    (AUDITED, GAPPY, 1e-10),
    (Joint((ColumnMoments(3), Checksum(6))), ROWS, 1e-10),
    (ThresholdSampling(AtPositions(np.array([0, 7, 8, 119], np.uint64)), 1.0, 4, 48), ROWS, 0),
    (ThresholdSampling(Uniform(0, 0.3), 0.9, 40, 2**12), ROWS, 0),
    (BlockLengths(5), ROWS, 0),
    (CellGaps(3), GAPPY, 0),
    (Checksum(6), ROWS, 0),
    *cluster.LAWFUL,
    (GroupSketches(FEATURES, 1), ROWS, 1e-4),
    *pca.LAWFUL,
    *ridge.LAWFUL,
    (RidgeSums(EQUATIONS, LINEAR, RowSample(20, 0, 5), rate=0.3), ROWS, 1e-9),
    (RidgeSums(EQUATIONS, LINEAR, RowSample(20, 0, 4), ClassCoding((1,), (3.0,))), LABELLED, 1e-9),
    (GramColumns(FEATURES, np.zeros(FEATURES.n_features), np.arange(5)), ROWS, 1e-6),
    (LatticeEquations(LATTICE, 2), ROWS, 1e-7),
    (Errors(lambda X: X[:, :2], np.ones(2)), ROWS, 1e-10),
    (ClassScores(lambda X: softmax(X, axis=1), np.arange(3)), LABELLED, 1e-10),
    (MissedRows(AUDITOR, "impute", MARKED, 0, 2**14), ROWS, 0),
    (ColumnProfiles.of(Encoding(3, 0 * ONES), [GAPPY]), GAPPY, 1e-10),
]
every = pytest.mark.parametrize(
    ("statistic", "block", "rounding"), LAWFUL, ids=[type(case[0]).__name__ for case in LAWFUL]
)


def is_drawn(part):
    """Rows, with the number that each stands for."""
    return isinstance(part, tuple) and [type(one) for one in part] == [Block, np.ndarray]


def leaves(value):
    """The numbers of a value, in an order that does not depend on that of its rows."""
    if isinstance(value, Sample):
        value = value.n_seen, value.rows() if value.n_seen else None
    elif isinstance(value, Factor) and value.parts:
        F = np.vstack(value.parts)
        value = [value.weight, value.mean, value.trace, F[:, : value.n_features].T @ F]
    elif isinstance(value, Bids):
        order = np.argsort(value.costs.sum(axis=1))
        value = [value.totals, value.weight[order], value.choices[order], value.costs[order]]
    elif isinstance(value, ThresholdSample):
        value = [value.rate, value.n_seen, value.parts]
    elif isinstance(value, tuple) and value and isinstance(value[0], Block):
        value = (whole := concatenate(value))[np.argsort(whole.position)]
    elif isinstance(value, tuple) and value and is_drawn(value[0]):
        blocks, multiples = zip(*value, strict=True)
        order = np.argsort(concatenate(blocks).position)
        return [*leaves(blocks), np.concatenate(multiples)[order]]
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list | tuple):
        return [leaf for part in value for leaf in leaves(part)]
    return [] if value is None else [np.asarray(value)]


def assert_close(first, second, rounding):
    assert leaves(first)
    for one, other in zip(leaves(first), leaves(second), strict=True):
        if one.dtype.kind in "fc":
            np.testing.assert_allclose(one, other, rtol=rounding, atol=rounding)
        else:
            np.testing.assert_array_equal(one, other)


def test_every_statistic_is_listed():
    for module in pkgutil.walk_packages(streamrff.__path__, "streamrff."):
        # The GPU back end needs an extra, and lies below every statistic.
        if not module.name.endswith("__main__") and ".backends.gpu." not in module.name:
            importlib.import_module(module.name)

    def below(cls):
        return {sub for child in cls.__subclasses__() for sub in (child, *below(child))}

    ours = {cls for cls in below(Statistic) if cls.__module__.startswith("streamrff.")}
    assert ours == {type(case[0]) for case in LAWFUL}


@every
@settings(max_examples=10)
@given(st.lists(st.integers(0, N), max_size=8), st.randoms(use_true_random=False))
def test_chunking_order_and_merge_shape_change_nothing(statistic, block, rounding, cuts, random):
    parts = [np.sort(part) for part in np.split(random.sample(range(N), N), sorted(cuts))]
    blocks = [block[part.astype(int)] for part in parts]
    values = [fold(statistic, part) for part in blocks]
    while len(values) > 1:
        first, second = (values.pop(random.randrange(len(values))) for _ in range(2))
        before = fingerprint(leaves([first, second]))
        values.append(first + second)
        assert fingerprint(leaves([first, second])) == before
    whole = fold(statistic, block)
    assert_close(values[0], whole, rounding)
    assert_close(fold(statistic, *blocks), whole, rounding)


@every
def test_zero_is_an_identity_and_blocks_are_left_alone(statistic, block, rounding):
    before = copy.deepcopy(block)
    value = functools.reduce(statistic.update, block.split(50), statistic.zero())
    assert fingerprint(block) == fingerprint(before)
    for merged in (statistic.zero() + value, value + statistic.zero()):
        assert_close(merged, value, rounding / 100)

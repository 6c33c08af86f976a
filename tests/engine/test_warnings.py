"""A warning that a task raises reaches the caller, once."""

import warnings
from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import worker_client

from streamrff.core.encoding import Encoding
from streamrff.core.notices import warn
from streamrff.core.outputs import RowFunction
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.engine.apply import Output, apply_rows
from streamrff.engine.placement import place
from streamrff.engine.reduce import summed
from streamrff.engine.rows import as_rows
from tests.estimators import blobs, make
from tests.processes import wait_until

X, Y = blobs(6000)
LAZY = da.from_array(X, (500, 3))


@dataclass(frozen=True)
class Doubting(ColumnMoments):
    def update(self, value, block):
        warn("in every block", RuntimeWarning)
        if 5999 in block.position:
            warn("in the last block")
        return super().update(value, block)


def doubted(rows):
    if len(rows) > 1:
        warn("of ours")
    return rows


def doubted_by_the_user(rows):
    warnings.warn("of the user's", FutureWarning, stacklevel=1)
    return rows


@pytest.fixture(params=["threads", pytest.param("cluster", marks=pytest.mark.slow)])
def anywhere(request):
    return request.getfixturevalue("client") if request.param == "cluster" else None


def told(caught):
    return sorted((str(one.message), one.category) for one in caught)


@pytest.mark.parametrize("rows", [X, LAZY], ids=["in memory", "lazy"])
def test_from_a_pass(anywhere, rows):
    for _ in range(2):
        with pytest.warns(Warning) as caught:
            summed(as_rows(rows), Doubting(3), name="fit")
        expected = [("in every block", RuntimeWarning), ("in the last block", UserWarning)]
        assert told(caught) == expected
        assert {one.filename for one in caught} == {__file__}


def test_it_can_be_made_an_error(anywhere):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "in the last")
        warnings.filterwarnings("ignore", "in every")
        with pytest.raises(UserWarning, match="in the last block"):
            summed(as_rows(LAZY), Doubting(3), name="fit")


def test_from_the_inputs_graph_which_a_fit_computes_twice(anywhere):
    with pytest.warns(UserWarning, match="of ours") as caught:
        make("ridge").fit(LAZY.map_blocks(doubted, meta=X[:0]), Y)
    assert told(caught) == [("of ours", UserWarning)]


@pytest.mark.slow
def test_from_the_users_own_function_on_a_worker(client):
    for _ in range(2):
        with pytest.warns(FutureWarning) as caught:
            make("ridge").fit(LAZY.map_blocks(doubted_by_the_user, meta=X[:0]), Y)
        assert told(caught) == [("of the user's", FutureWarning)]


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_not_from_other_work_on_the_same_cluster(client):
    def elsewhere(rows):
        with worker_client() as own:
            own.submit(doubted_by_the_user, [], pure=False).result()
        return rows

    assert make("ridge").fit(LAZY[:500].map_blocks(elsewhere, meta=X[:0]), Y[:500]).n_samples_seen_


@pytest.mark.slow
def test_from_a_solve_on_a_worker(client):
    with dask.config.set({"streamrff.solve-on": "worker"}), pytest.warns(UserWarning) as caught:
        assert place(doubted, [1, 2], memory=1) == ([1, 2], "worker")
    assert told(caught) == [("of ours", UserWarning)]


def test_from_a_lazy_output(anywhere):
    function = RowFunction(Encoding(3, np.zeros(3)), "raise", doubted)
    for rows in (LAZY, LAZY.to_dask_dataframe()):
        lazy = apply_rows(rows, function, Output("same"))
        with pytest.warns(UserWarning) as caught:
            lazy.compute()
            wait_until(lambda: len(caught))
        assert told(caught) == [("of ours", UserWarning)]

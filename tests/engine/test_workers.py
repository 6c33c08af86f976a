"""Waves of tasks whose results stay on the workers."""

import operator

import numpy as np
import pytest
from distributed import get_worker

from streamrff.backends.devices import active
from streamrff.core.notices import warn
from streamrff.engine.workers import DaskWorkers


@pytest.fixture(params=["threads", pytest.param("cluster", marks=pytest.mark.slow)])
def workers(request):
    if request.param == "cluster":
        request.getfixturevalue("client")
    return DaskWorkers()


def rounds(workers, between=lambda: None):
    """Three rounds of x -> mean(x + shard), over shards of 0 to 3."""
    shards = workers.keep(np.full, [(5, float(i)) for i in range(4)], memory=1)
    state = workers.share(np.zeros(5))
    for _ in range(3):
        replicas = workers.keep(operator.add, [(state, shard) for shard in shards], memory=1)
        between()
        (state,) = workers.keep(np.mean, [(replicas, 0)], memory=1)
    return state


def test_kept_values_stand_for_themselves_in_later_waves(workers):
    state = rounds(workers)
    np.testing.assert_array_equal(workers.fetch([state])[0], np.full(5, 4.5))
    assert workers.fetch([state], len) == [5]


def test_arguments_that_look_like_tasks_arrive_as_they_are(workers):
    call = ((len, "abc"), [1, (2,)])
    assert workers.fetch(workers.keep(slice, [call], memory=1)) == [slice(*call)]


def test_errors_and_warnings_of_tasks_reach_the_caller(workers):
    with pytest.raises(ZeroDivisionError):
        workers.keep(operator.truediv, [(1, 1), (1, 0)], memory=1)
    with pytest.warns(UserWarning, match="from afar"):
        workers.keep(warn, [("from afar",)], memory=1)


@pytest.mark.slow
def test_tasks_run_on_the_device():
    pytest.importorskip("torch")
    workers = DaskWorkers("torch-cpu")
    assert workers.fetch(workers.keep(active, [()], memory=1))[0] is not active()


@pytest.mark.slow
def test_tasks_with_one_input_spread_over_the_workers_and_then_follow_their_own(client):
    def where(_):
        return get_worker().address

    workers = DaskWorkers()
    one = workers.share(np.zeros(10**5))
    shards = workers.keep(lambda x: (where(x), x + 1), [(one,), (one,)], memory=1)
    homes = workers.fetch(shards, operator.itemgetter(0))
    assert len(set(homes)) == 2
    later = workers.keep(where, [(shard,) for shard in shards[::-1]], memory=1)
    assert workers.fetch(later) == homes[::-1]

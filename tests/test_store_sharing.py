"""Saves and loads that overlap, on disk and on S3."""

import itertools
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from streamrff.storage import store
from streamrff.storage.folders import names_in
from streamrff.storage.store import Store, locate


def value(number):
    return {"same": np.arange(3.0), "own": np.full(2, number)}


def number_in(saved):
    found = saved.read()[1]
    np.testing.assert_array_equal(found["same"], [0, 1, 2])
    assert found["own"][0] == found["own"][1]
    return found["own"][0]


def names(path, options):
    return sorted(name.partition("-")[0] for name in names_in(*locate(path, options)))


def before_step(patch, name, step, act):
    """Run ``act`` just before the given call of a function of the store. Returns its results."""
    real, calls, results = getattr(store, name), itertools.count(), []

    def hooked(*arguments):
        if next(calls) == step:
            results.append(act())
        return real(*arguments)

    patch.setattr(store, name, hooked)
    return results


@pytest.mark.parametrize("first", [True, False], ids=["first", "again"])
@pytest.mark.parametrize("hook", ["_put", "_read_header"])
def test_a_whole_save_at_any_step_of_another_leaves_one_of_them(tmp_path, monkeypatch, first, hook):
    for step in itertools.count():
        path = tmp_path / str(step)
        slow = Store(path)
        if not first:
            slow.write("thing", value(0))  # it will keep an array that the other save drops

        def other(path=path):
            Store(path).write("thing", value(2))
            return number_in(Store(path))

        with monkeypatch.context() as patch:
            seen = before_step(patch, hook, step, other)
            slow.write("thing", value(1))
        if not seen:
            break
        assert seen == [2]
        assert number_in(Store(path)) in ((1,) if hook == "_put" else (1, 2))
        assert names(path, None) == ["arrays", "zarr.json"]
    assert step >= 2


@pytest.mark.parametrize("step", [0, 1])
def test_a_load_overtaken_by_a_save_gets_the_new_contents(anywhere, monkeypatch, step):
    Store(*anywhere).write("thing", value(1))
    before_step(monkeypatch, "_read_array", step, lambda: Store(*anywhere).write("thing", value(2)))
    assert number_in(Store(*anywhere)) == 2


@pytest.mark.parametrize("name", ["_put", "_read_array"])
def test_the_requests_for_arrays_in_a_bucket_overlap(anywhere, monkeypatch, name):
    real, threads = getattr(store, name), set()
    monkeypatch.setattr(store, name, lambda *a: threads.add(threading.get_ident()) or real(*a))
    Store(*anywhere).write("thing", arrays := {str(i): np.full(2, i) for i in range(6)})
    np.testing.assert_equal(Store(*anywhere).read()[1], arrays)
    assert (len(threads) > 2) == anywhere[0].startswith("s3")


def test_threads_save_and_load_at_once(anywhere):
    Store(*anywhere).write("thing", value(0))

    def save(number):
        for _ in range(2):
            Store(*anywhere).write("thing", value(number))

    with ThreadPoolExecutor(3) as pool:
        saves = [pool.submit(save, number) for number in (1, 2, 3)]
        while not all(one.done() for one in saves):
            assert number_in(Store(*anywhere)) in range(4)
        for one in saves:
            one.result()
    assert number_in(Store(*anywhere)) in (1, 2, 3)
    assert names(*anywhere) == ["arrays", "zarr.json"]


PAUSED_SAVE = """
import sys, numpy as np
from streamrff.storage import store
check = store.require_staged
store.require_staged = lambda *arguments: (print(flush=True), input(), check(*arguments))
store.Store(sys.argv[1]).write("thing", {"same": np.arange(3.0), "own": np.full(2, 7)})
"""


@pytest.mark.slow
def test_the_arrays_of_another_live_process_are_kept(tmp_path):
    command = [sys.executable, "-c", PAUSED_SAVE, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        Store(tmp_path).write("thing", value(1))
        assert number_in(Store(tmp_path)) == 1
        other.communicate(b"\n")
    assert number_in(Store(tmp_path)) == 7
    assert names(tmp_path, None) == ["arrays", "zarr.json"]


@pytest.mark.parametrize(("days", "kept"), [(6, True), (8, False)])
def test_another_machine_is_taken_for_dead_after_a_week(tmp_path, days, kept):
    group = tmp_path / f"arrays-{'a' * 16}{int(time.time()) - days * 86_400:08x}{'a' * 8}"
    group.mkdir()
    Store(tmp_path).write("thing", value(1))
    assert group.exists() == kept


def test_a_save_wrongly_taken_for_dead_replaces_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "is_abandoned", lambda _: True)
    before_step(monkeypatch, "_put", 3, lambda: Store(tmp_path).write("thing", value(2)))
    with pytest.raises(TimeoutError, match="Nothing was replaced"):
        Store(tmp_path).write("thing", value(1))
    assert number_in(Store(tmp_path)) == 2


@pytest.mark.parametrize("name", ["m[1]", "m*"])
def test_glob_characters_in_a_name_are_plain(anywhere, name):
    folder, options = anywhere
    Store(f"{folder}/m1", options).write("thing", value(5))
    for number in (1, 2):
        Store(f"{folder}/{name}", options).write("thing", value(number))
    assert [number_in(Store(f"{folder}/{n}", options)) for n in (name, "m1")] == [2, 5]
    assert names(f"{folder}/{name}", options) == ["arrays", "zarr.json"]


def test_an_array_that_has_not_changed_is_not_sent_again(anywhere, monkeypatch):
    saved, sent, put = Store(*anywhere), [], store._put
    monkeypatch.setattr(store, "_put", lambda *a: sent.append(len(a[2])) or put(*a))
    large = np.random.default_rng(0).random(10_000)
    for number in range(3):
        saved.write("thing", value(number) | {"large": large})
    assert number_in(Store(*anywhere)) == 2
    np.testing.assert_array_equal(Store(*anywhere).read()[1]["large"], large)
    assert sum(size > 10_000 for size in sent) == 1
    assert names(*anywhere) == ["arrays", "zarr.json"]

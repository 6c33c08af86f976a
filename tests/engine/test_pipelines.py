"""A fit to any Dask pipeline is the fit to the frame that the pipeline computes, or is refused."""

import contextlib
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import streamrff as sr
from streamrff.engine.rows import as_rows

N, INPUTS = 900, ["a", "b"]


def table(seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": random.normal(size=N), "b": random.normal(size=N)})
    frame["y"], frame["w"] = np.sin(frame.a) + frame.b, np.exp(frame.a / 2)
    ties = {name: random.integers(0, 12, N) for name in ("j", "k", "m")}
    return frame.assign(id=random.permutation(N), **ties)


def ridge():
    return sr.KernelRidge(kernel="gaussian", bandwidth=1.5, alpha=1e-3, n_features=32)


@pytest.fixture(scope="module")
def like():
    """Fixes the features, so that a fit depends on its rows and not on their order."""
    return ridge().set_params(random_state=0).fit(table()[INPUTS], table().y)


def step(frame, random, methods):
    method, kind = methods[random.integers(len(methods))], random.integers(8)
    keys = [name for name in ("j", "k", "m", "id") if name in frame.columns]
    key = str(random.choice(keys))
    if kind == 0:
        return frame[frame[str(random.choice(INPUTS))] > random.uniform(-1.5, -0.5)]
    if kind == 1:
        return frame.sort_values(key, ascending=bool(random.integers(2)), shuffle_method=method)
    if kind == 2 and key != "id":
        return frame.set_index(key, shuffle_method=method)
    if kind == 3:
        return frame.repartition(npartitions=int(random.integers(1, 7)))
    if kind in (4, 5):  # the target, or the weights, come from another table
        name = "yw"[kind - 4]
        other = dd.from_pandas(table()[["id", name]], int(random.integers(1, 5)))
        return frame.drop(columns=name).merge(other, on="id", shuffle_method=method)
    return frame.shuffle(key, shuffle_method=method)


FORMS = {
    "frames": lambda f: (f[INPUTS], f.y, f.w),
    "names": lambda f: (f[[*INPUTS, "y", "w"]], "y", "w"),
    "derived": lambda f: (f.assign(b=f.b * 1.0)[INPUTS], f[["y"]].y + 0.0, abs(f.w)),
    "values": lambda f: (f[INPUTS].values, f.y.values, f.w.values),
    "mixed": lambda f: (f[INPUTS], f.y.to_dask_array(lengths=True), f.w),
}


@pytest.mark.parametrize(
    ("where", "seed"),
    [
        *(("threads", seed) for seed in range(5)),
        *(pytest.param("cluster", seed, marks=pytest.mark.slow) for seed in range(20, 25)),
    ],
)
def test_a_random_pipeline_gives_the_fit_to_its_computed_frame(request, like, where, seed):
    if where == "cluster":
        request.getfixturevalue("client")
    methods = ["p2p", "p2p", "tasks"] if where == "cluster" else ["disk", "disk", "tasks"]
    random = np.random.default_rng(seed)
    frame = dd.from_pandas(table(), int(random.integers(2, 7)))
    for _ in range(random.integers(1, 4)):
        frame = step(frame, random, methods)
    whole, points = frame.compute(), table(1)[INPUTS]
    expected = ridge().fit(whole[INPUTS], whole.y, whole.w, like=like)

    name, form = list(FORMS.items())[seed % len(FORMS)]
    inputs = form(frame)
    if name in ("values", "mixed"):  # arrays cannot be joined, so a shuffle is computed first
        try:
            as_rows(*inputs)
        except ValueError as error:
            assert "persist()" in str(error)
            inputs = form(frame.persist())
    threads = dask.config.set(num_workers=4) if where == "threads" else contextlib.nullcontext()
    with threads, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model = ridge().fit(*inputs, like=like)
        score = expected.score(*inputs)
    assert model.n_samples_seen_ == len(whole)
    np.testing.assert_allclose(model.predict(points), expected.predict(points), atol=1e-3)
    assert score == pytest.approx(expected.score(whole[INPUTS], whole.y, whole.w), abs=1e-6)

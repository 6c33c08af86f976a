"""Every row beside its own target, or an error."""

import collections
import gc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from streamrff.core.statistics.sample import ThresholdSampling, Uniform
from streamrff.engine.reduce import reduce_rows, with_aligned
from streamrff.engine.rows import as_rows
from streamrff.methods.parts import in_order
from streamrff.storage.store import Store
from tests.engine.test_checkpoint import interrupted
from tests.engine.test_pipelines import INPUTS, N, ridge, table
from tests.estimators import assert_same
from tests.processes import wait_until

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = table()
CALLS = collections.Counter()


def read(*inputs):
    """All the rows, as a pass sees them."""
    every = ThresholdSampling(Uniform(0), 1.0, N, 2**16)
    share = with_aligned(as_rows(*inputs), lambda rows, _: reduce_rows(rows, every))
    return in_order(share.parts)


def first_column(data):
    return next(iter(data.columns.values())) if hasattr(data, "columns") else data.ravel()


def counted(number, n_parts):
    CALLS[number] += 1
    return T.iloc[number::n_parts]


def scrambled(part):
    return part.sample(frac=1)


@pytest.mark.parametrize(
    ("method", "form"), [("disk", "frames"), ("disk", "array"), ("tasks", "name")]
)
def test_a_shuffle_runs_once_and_leaves_nothing(tmp_path, method, form):
    frame = dd.from_map(counted, range(20), n_parts=20, meta=T[:0])
    frame = frame.shuffle("id", shuffle_method=method)
    X, y = (frame[[*INPUTS, "y"]], "y") if form == "name" else (frame[INPUTS], frame.y)
    if form == "array":
        whole = frame[[*INPUTS, "y"]].values
        X, y = whole[:, :2], whole[:, 2]
    CALLS.clear()
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        model = ridge().fit(X, y)
    assert dict(CALLS) == dict.fromkeys(range(20), 1)
    assert model.n_samples_seen_ == N
    assert model.score(T[INPUTS], T.y) > 0.95
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_cluster_keeps_nothing_of_a_shuffle(client):
    frame = dd.from_pandas(T, 3).shuffle("id")
    ridge().fit(frame[INPUTS], frame.y)
    gc.collect()
    wait_until(lambda: not client.futures, 20)


@pytest.mark.parametrize("values", [False, True])
@pytest.mark.parametrize("moved", [False, True])
def test_a_step_that_never_gives_the_same_order_is_shared_or_refused(values, moved):
    frame = dd.from_pandas(T.assign(y=T.a), 5).map_partitions(scrambled, meta=T[:0])
    frame = frame.repartition(npartitions=3) if moved else frame
    X, y = frame[["a"]], frame.y
    if values:  # Dask has already given each array its own copy of the step
        with pytest.raises(ValueError, match="computes X and y apart"):
            read(X.values, y.values)
        frame = frame.persist()
        X, y = frame[["a"]].values, frame.y.values
    block = read(X, y)
    np.testing.assert_array_equal(first_column(block.X), first_column(block.y))
    np.testing.assert_array_equal(np.sort(first_column(block.X)), np.sort(T.a))


@pytest.mark.parametrize("keys", ["k", "kj"])
def test_a_shuffle_gives_one_order_on_every_run(keys):
    expected, frame = T, dd.from_pandas(T, 5)
    for key in keys:
        frame = frame.shuffle(key, shuffle_method="disk")
        expected = lazy(expected, 1).shuffle(key, npartitions=5, shuffle_method="tasks").compute()
    with dask.config.set(num_workers=4):
        for _ in range(2):
            np.testing.assert_array_equal(first_column(read(frame[["a"]]).X), expected.a)


def test_columns_that_a_model_does_not_use_are_left_out_of_a_shuffled_frame():
    model = ridge().fit(T[INPUTS], T.y)
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_pandas(T.assign(tags=[[1]] * N), 3).shuffle("k")
    assert model.score(frame, frame.y) == pytest.approx(model.score(T[INPUTS], T.y))


@pytest.mark.slow
def test_a_shuffled_frame_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    def fit(rows=T, **options):
        frame = dd.from_pandas(rows, 12).shuffle("id").repartition(npartitions=24)
        return ridge().set_params(random_state=0).fit(frame[INPUTS], frame.y, **options)

    with dask.config.set({"streamrff.checkpoint-interval": 0, "num_workers": 3}):
        interrupted(monkeypatch, lambda: fit(checkpoint=tmp_path), saves=2)
        (entry,) = Store(tmp_path).read()[1].passes
        assert 0 < entry.blocks_done < 24
        assert_same(fit(), fit(checkpoint=tmp_path), T[INPUTS])
        with pytest.raises(ValueError, match="other data"):
            fit(T.assign(y=T.y.where(T.id != 5, 9.0)), checkpoint=tmp_path)


def test_a_frame_and_an_array_of_targets_take_a_checkpoint(tmp_path):
    X, y = dd.from_pandas(T[INPUTS], 4), T.y.to_numpy()
    first, second = (ridge().fit(X, y, checkpoint=tmp_path) for _ in range(2))
    assert_same(first, second, T[INPUTS])
    assert first.score(T[INPUTS], y) > 0.95


def lazy(rows, n_parts=4):
    return dd.from_pandas(rows, n_parts, sort=False)


def hashed(key):
    return L.shuffle(key, shuffle_method="disk")


def labelled(rows):
    return xr.DataArray(rows.to_numpy(), {"row": rows.index}, ["row", "column"][: rows.ndim])


L, MIXED = lazy(T.assign(i=range(N))), T.sort_values("b")
SWAPPED = T.iloc[[*range(500), 501, 500, *range(502, N)]]
DATED = T.set_axis(pd.date_range("2020", periods=N))
NAMED = T.set_axis([f"row {i}" for i in range(N)])
NESTED = T.set_index(["k", "id"])

RENUMBERED = T[T.a > 0][INPUTS].reset_index(drop=True), T.y[T.a > 0]

REFUSED = {
    "pandas": (lambda: (MIXED[INPUTS], T.y), "another order"),
    "two rows": (lambda: (T[INPUTS], SWAPPED.y), "another order"),
    "weights": (lambda: (T[INPUTS], T.y, MIXED.w), "sample_weight have the same index"),
    "text": (lambda: (NAMED[INPUTS], NAMED.y[::-1]), "another order"),
    "dates": (lambda: (DATED[INPUTS], DATED.y.sort_values()), "another order"),
    "levels": (lambda: (NESTED[INPUTS], NESTED.y.sort_index()), "another order"),
    "dask": (lambda: (lazy(MIXED)[INPUTS], L.y), "another order"),
    "other blocks": (lambda: (lazy(SWAPPED, 3)[INPUTS], L.y), "another order"),
    "dask and pandas": (lambda: (L[INPUTS], MIXED.y), "another order"),
    "pandas and dask": (lambda: (MIXED[INPUTS], L.y), "another order"),
    "one side sorted": (lambda: (L.sort_values("b")[INPUTS], L.y), "not the same rows"),
    "xarray and pandas": (lambda: (labelled(MIXED[INPUTS]), T.y), "another order"),
    "pandas and xarray": (lambda: (T[INPUTS], labelled(MIXED.y)), "another order"),
    "filters": (lambda: (L[L.i != 5][INPUTS], L[L.i != 895].y), "not the same rows"),
    "filters in a block": (lambda: (L[L.i != 5][INPUTS], L[L.i != 9].y), "not the same rows"),
    "filters at the ends": (lambda: (L[L.i > 0][INPUTS], L.y[L.i < N - 1]), "not the same rows"),
    "pandas filters": (lambda: (T.drop(5)[INPUTS], T.y.drop(9)), "not the same rows"),
    "samples": (lambda: (T.sample(200, random_state=0)[INPUTS], T.y[::-1][:400:2]), "not the same"),
    "rolled": (lambda: (T[INPUTS], pd.concat([T.y[300:], T.y[:300]])), "another order"),
    "rolled blocks": (lambda: (dd.concat([lazy(T[300:]), lazy(T[:300])]), T.y), "another order"),
    "swapped blocks": (
        lambda: (lazy(T.iloc[np.roll(range(N), 225)])[INPUTS], L.y),
        "another order",
    ),
    "shuffled values": (lambda: (hashed("k")[INPUTS].values, hashed("k").y.values), "y apart"),
    "sorted and array": (lambda: (L.sort_values("b")[INPUTS], MIXED.y.to_numpy()), "y apart"),
    "ties and series": (
        lambda: (L.set_index("k")[INPUTS], T.set_index("k").y.sort_index()),
        "apart",
    ),
    "centred shuffle": (lambda: (hashed("k")[INPUTS] - hashed("k").a.mean(), T.y.values), "apart"),
    "shuffle and array": (
        lambda: (L.shuffle("k")[INPUTS], T.y.to_numpy()),
        "computes X and y apart",
    ),
    "ties and array": (
        lambda: (L.set_index("k")[INPUTS], T.y.to_numpy()),
        "computes X and y apart",
    ),
    "two shuffles": (lambda: (hashed("k")[INPUTS].values, hashed("j").y.values), "y apart"),
}
KEPT = T[T.a > 0]
QUIET = {
    "one order": lambda: (MIXED[INPUTS], MIXED.y, MIXED.w),
    "array": lambda: (MIXED[INPUTS], MIXED.y.to_numpy()),
    "one reset": lambda: (KEPT[INPUTS], KEPT.y.reset_index(drop=True)),
    "dates and numbers": lambda: (DATED[INPUTS], T.y),
    "a lag": lambda: (DATED[INPUTS][:-1], DATED.y[1:]),
    "other units": lambda: (DATED[INPUTS], DATED.y.set_axis(DATED.index.as_unit("s"))),
    "one filter": lambda: (L[L.a > 0][INPUTS], L.y[L.a > 0]),
    "lazy reset": lambda: (L[L.a > 0][INPUTS].reset_index(drop=True), L[L.a > 0].y),
    "reset blocks": lambda: tuple(
        lazy(part, n).reset_index(drop=True) for part, n in ((T[INPUTS], 4), (T.y, 7))
    ),
    "other blocks": lambda: (lazy(MIXED, 3)[INPUTS], lazy(MIXED, 5).y, MIXED.w),
    "xarray": lambda: (labelled(MIXED[INPUTS]), MIXED.y),
    "split after a reset": lambda: tuple(part.sample(200, random_state=0) for part in RENUMBERED),
    "sorted without ties": lambda: (L.sort_values("b")[INPUTS], MIXED.y),
    "sorted and kept": lambda: (
        L.sort_values("b", shuffle_method="disk").persist()[INPUTS],
        MIXED.y.to_numpy(),
    ),
    "a new index": lambda: (L.set_index("b")[["a"]], MIXED.set_index("b").y),
    "centred": lambda: (L[INPUTS] - L[INPUTS].mean(), T.y.to_numpy()),
    "many summaries": lambda: (
        L.assign(**{f"c{i}": L.a - (L.a * i).mean() for i in range(20)}),
        T.y.to_numpy(),
    ),
    "repartitioned": lambda: (L.repartition(npartitions=11)[INPUTS].values, T.y.to_numpy()),
    "cumulative": lambda: (lazy(T, 9)[INPUTS].cumsum(), T.y.to_numpy()),
    "rolling": lambda: (lazy(T, 5)[INPUTS].rolling(3, min_periods=1).mean(), T.y.to_numpy()),
    "permuted arrays": lambda: tuple(
        da.from_array(part.values, 100)[T.id.values] for part in (T, T.y)
    ),
    "equal weights": lambda: (L.shuffle("k")[[*INPUTS, "y"]], "y", np.ones(N)),
    "a shuffled summary": lambda: (L[INPUTS] / hashed("k").a.cumsum().max(), T.y.to_numpy()),
}


@pytest.mark.parametrize("case", REFUSED)
def test_rows_that_may_be_mispaired_are_refused(case):
    inputs, cause = REFUSED[case]
    with pytest.raises(ValueError, match=f"{cause}.*by position"):
        read(*inputs())


@pytest.mark.parametrize("case", QUIET)
def test_ordinary_input_raises_no_alarm(case):
    inputs = QUIET[case]()
    assert len(read(*inputs)) == len(inputs[-1])


def test_arrays_that_were_grouped_apart_are_refused():
    X, y = (lazy(T, n).groupby("id")[["a", "y"]].mean(split_out=3) for n in (3, 5))
    with pytest.raises(ValueError, match="computes X and y apart"):
        read(X[["a"]].values, y.y.values)


def test_frames_with_the_same_blocks_take_no_pass_to_compare():
    assert ridge().fit(dd.from_pandas(T[INPUTS], 4), dd.from_pandas(T.y, 4)).n_passes_ == 1


@pytest.mark.slow
def test_fit_and_score_refuse_on_a_cluster(client):
    X, y = lazy(MIXED)[INPUTS], lazy(MIXED.reset_index(drop=True)).y
    model = ridge().fit(X.reset_index(drop=True), y)
    assert model.score(T[INPUTS], T.y) > 0.95
    for use in (ridge().fit, model.score):
        with pytest.raises(ValueError, match="another order"):
            use(X, y)

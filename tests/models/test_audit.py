"""What the pilot missed is counted and reported, and clean data gives no warning."""

import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import streamrff as sr
from streamrff.cli import main


def ridge(kind=sr.KernelRidge, **settings):
    fixed = {"bandwidth": 2.0, "alpha": 1.0, "n_features": 8, "sampling": "iid", "random_state": 0}
    return kind(**fixed | settings)


def shops(names, n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {"x": rng.normal(size=n), "shop": np.resize(names, n), "y": np.arange(n) % 3}
    )


def told(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


def test_a_few_late_categories_in_a_stream_are_counted_once_at_its_end():
    table = pd.concat([shops(["u", "v"], 29_800), shops(["p", "q"], 200)])
    (message,) = told(
        lambda: ridge().fit((table[i : i + 2000] for i in range(0, 30_000, 2000)), "y")
    )
    assert "200 of 30,000 rows in column 'shop' (such as 'p', 'q')" in message


@pytest.mark.parametrize(
    "model",
    [ridge(), sr.KernelPCA(1, n_features=8), sr.CompressiveKMeans(2)],
    ids=lambda model: type(model).__name__,
)
def test_many_late_categories_are_refused_and_the_cure_learns_them(model):
    table = pd.concat([shops(["u", "v"], 20_000), shops(["p", "q"], 10_000)])
    batches = [table[i : i + 2000] for i in range(0, 30_000, 2000)]
    with pytest.raises(ValueError, match=r"2,000 of 22,000 rows in column 'shop'.*'p', 'q'.*like="):
        model.fit(iter(batches), "y")
    like = clone(model).fit(table.sample(1000, random_state=0), "y")
    assert not told(lambda: model.fit(iter(batches), "y", like=like))
    assert "shop=p" in model.encoded_names_
    with pytest.raises(ValueError, match="no place for some categories"):
        model.fit(shops(["u", "w"], 500), "y", like=like)
    assert model.n_samples_seen_ == 30_000


def test_a_batch_with_many_of_a_new_category_is_refused_after_loading(tmp_path):
    ridge().fit(shops(["a", "b"], 3000), "y").save(tmp_path / "m")
    model = sr.load(tmp_path / "m")
    assert not told(lambda: model.partial_fit(shops(["a", "b"], 100), "y"))
    with pytest.raises(ValueError, match=r"50 of 100 rows in column 'shop' \(such as 'c'\)"):
        model.partial_fit(shops(["a", "c"], 100), "y")
    assert model.n_samples_seen_ == 3100
    small = shops(["a", "c"], 10)
    assert len(told(lambda: [model.partial_fit(small, "y") for _ in range(3)])) == 2  # at 5 and 10
    with pytest.raises(ValueError, match="20 of 140 rows"):
        model.partial_fit(small, "y")
    assert model.partial_fit(shops(["a", "b"], 10), "y").n_samples_seen_ == 3140


def test_a_provisional_fit_refuses_no_category():
    model = ridge().partial_fit(shops(["a", "b"], 300), "y")
    model.predict(shops(["a"], 1))
    model.partial_fit(shops(["c"], 100), "y")
    with warnings.catch_warnings(action="ignore"):
        assert model.n_samples_seen_ == 400


def test_a_sorted_iterator_is_refused_if_its_start_would_choose_the_bandwidth():
    batches = np.split(np.linspace(0, 100, 100_000)[:, None], 20)
    with pytest.raises(ValueError, match="well outside its range: .* column 0.*like="):
        sr.KernelPCA(1, n_features=8).fit(iter(batches))
    (message,) = told(lambda: sr.KernelPCA(1, n_features=8, bandwidth=30.0).fit(iter(batches)))
    assert "Check the units" in message


def test_a_site_with_other_spellings_matches_and_one_with_other_words_is_reported():
    first = sr.sketch(shops(["flu", "copd"], 500), max_clusters=2)
    other = []
    assert not told(lambda: other.append(sr.sketch(shops(["FLU", "copd"], 500), like=first)))
    np.testing.assert_allclose(other[0].values, first.values, atol=1e-6)
    (message,) = told(lambda: sr.sketch(shops(["grippe", "copd"], 500), like=first))
    assert "250 of 500 rows in column 'shop' (such as 'grippe')" in message


def test_categories_beyond_the_limit_are_reported_when_they_are_many_rows():
    names = [f"s{i}" for i in range(256)]
    (message,) = told(lambda: ridge().fit(shops(names, 2560), "y"))
    assert "1,280 of 2,560 rows in column 'shop'" in message


def test_a_column_that_starts_late_is_refused_and_an_empty_one_is_not(tmp_path):
    table = shops(["a"], 30_000).assign(late=np.nan, never=np.nan)
    table.loc[20_000:, "late"] = 1.5
    model = ridge(missing="impute")
    with pytest.raises(ValueError, match="10,000 of 30,000 rows in column 'late'"):
        model.fit([table[:20_000], table[20_000:]], "y")
    assert not told(lambda: model.fit([table[:17_000], table[17_000:20_000]], "y"))
    table.to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(ValueError, match="10,000 of 30,000 rows in column 'late'"):
        ridge(missing="impute").fit(tmp_path / "t.csv", "y", like=model)


def test_a_column_that_the_model_never_saw_is_named():
    model = ridge().fit(shops(["a"], 300), "y")
    (message,) = told(lambda: model.partial_fit(shops(["a"], 300).assign(promotion=1.0), "y"))
    assert "'promotion'" in message


def test_a_class_that_the_start_of_a_stream_lacked_is_reported():
    X, y = np.random.default_rng(0).normal(size=(20_000, 1)), np.arange(20_000) % 2
    y[-40:] = 7
    model = ridge(sr.KernelRidgeClassifier)
    (message,) = told(lambda: model.fit([(X[:17_000], y[:17_000]), (X[17_000:], y[17_000:])]))
    assert "missed some classes: 40 of 20,000 rows (such as '7')" in message
    with pytest.raises(ValueError, match="missed some classes: 40 of"):
        model.set_params(class_weight="balanced").fit(
            [(X[:17_000], y[:17_000]), (X[17_000:], y[17_000:])]
        )


@pytest.mark.slow
@pytest.mark.parametrize(("n_rows", "count"), [(1_200_000, 3000), (3_000_000, 300)])
def test_a_run_of_rows_far_from_a_borrowed_pilot_is_reported_with_its_column(n_rows, count):
    X = np.random.default_rng(0).normal(size=(n_rows, 2)).astype("f4")
    like = sr.KernelPCA(1, n_features=4, random_state=0).fit(X[:16384])
    X[-count:, 1] += 20
    (message,) = told(lambda: sr.KernelPCA(1).fit(da.from_array(X), like=like))
    assert f"{count:,} of {n_rows:,} rows in column 1" in message


@pytest.mark.slow
def test_wide_rows_are_audited_together():
    X = np.random.default_rng(0).normal(size=(2000, 300))
    model = sr.KernelPCA(1, n_features=4, random_state=0).fit(X[:1000])
    assert not told(lambda: sr.KernelPCA(1).fit(X[1000:], like=model))
    X[1000:, 17] *= 1000
    messages = told(lambda: sr.KernelPCA(1).fit(X[1000:], like=model))
    assert "in columns such as 17" in messages[0]


def test_heavy_tails_are_no_alarm():
    X = np.random.default_rng(0).lognormal(sigma=1.5, size=(1_100_000, 3)).astype("f4")
    assert not told(lambda: sr.KernelPCA(1, n_features=4, random_state=0).fit(X))


def test_identifiers_are_named_whether_left_out_or_used():
    rng = np.random.default_rng(0)
    table = shops(["a"], 2000).assign(
        code=[f"c{i}" for i in range(2000)],
        serial=rng.permutation(2000),
        policy_no=np.arange(2000) * 3 + 70_000,
        day_no=rng.permutation(2000),
        price_index=rng.integers(10**9, size=2000),
        customer_id=rng.integers(10**6, size=700).repeat(3)[:2000],
        cents=rng.integers(10**9, size=2000),
        visits=rng.poisson(3000, 2000),
    )
    model = ridge()
    left_out, used = told(lambda: model.fit(table, "y"))
    assert "identifiers" in left_out
    assert "'code', 'serial', 'policy_no', 'customer_id'" in left_out
    assert "identifiers: 'day_no'." in used
    assert list(model.encoded_names_) == ["x", "shop=a", "day_no", "price_index", "cents", "visits"]


def test_a_resumed_fit_reports_what_was_counted_before(tmp_path):
    table = shops(np.repeat([f"s{i}" for i in range(200)], 300), 60_000)
    first, again = (told(lambda: ridge().fit(table, "y", checkpoint=tmp_path / "c")) for _ in "ab")
    assert first == again != []


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, None),
        ({"x": np.nan}, "missing than in the pilot sample: 400 of 400 rows in column 'x'"),
        ({"shop": "A"}, None),
        ({"shop": "c"}, "400 of 400 rows in column 'shop' (such as 'c')"),
        ({"x": 50.0}, "outside the range that the model was made for: 400 of 400 rows"),
    ],
)
def test_the_predict_command_reports_input_unlike_the_fitted(change, expected, tmp_path, capsys):
    ridge(missing="impute").fit(shops(["a", "b"], 2000), "y").save(tmp_path / "m")
    shops(["a", "b"], 400, seed=1).assign(**change).to_csv(tmp_path / "t.csv", index=False)
    with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
        warnings.simplefilter("always")
        main(
            ["predict", *(str(tmp_path / n) for n in ("m", "t.csv")), "--out", f"{tmp_path}/p.csv"]
        )
    printed = capsys.readouterr().err
    assert not stop.value.code
    assert expected in printed if expected else "warning" not in printed


TRUE_ALARMS = {"flights.parquet": ["'tailnum'"]}
TABLES = [
    *(f"{name}.parquet" for name in ("adult", "bike", "covtype", "flights")),
    *(f"{name}.parquet" for name in ("fremtpl2", "house16h", "kin40k", "letter", "modis_lst")),
    *(f"{name}.parquet" for name in ("pol", "protein", "sipu_birch2", "sipu_unbalance")),
    *("california_housing.csv", "winequality-red.csv", "winequality-white.csv"),
]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TABLES, "ostia_monthly.nc", "A1B_north_america.nc"])
def test_real_data_raises_no_false_alarm(name, shared_data):
    model = sr.KernelPCA(1, n_features=4, standardize=True, missing="impute", random_state=0)
    messages, expected = told(lambda: model.fit(shared_data(name))), TRUE_ALARMS.get(name, [])
    assert len(messages) == len(expected), messages
    assert all(column in message for column, message in zip(expected, messages, strict=True))


UNDER_A_LIMIT = """
import resource, sys, dask, numpy as np, pandas as pd, streamrff as sr
limit, rng = 10**9, np.random.default_rng(0)
if sys.argv[1] == "categories":
    names = [f"v{i}" for i in range(128)]
    columns = (pd.Categorical.from_codes(rng.integers(0, 128, 17_000), names) for _ in range(40))
    X, y = pd.DataFrame(dict(enumerate(columns))), rng.normal(size=17_000)
    dask.config.set({"streamrff.memory-limit": limit})
else:
    X, y = rng.normal(size=(17_000, 5)), rng.integers(9, size=(17_000, 1500), dtype="i1")
    resource.setrlimit(resource.RLIMIT_RSS, (limit, limit))
try:
    with dask.config.set(num_workers=1):
        sr.KernelRidge(kernel="gaussian", bandwidth=6.0, n_features=32).fit(X, y)
except MemoryError as error:
    assert sys.argv[1] == "targets" and "1 GB" in str(error), error
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
assert int(peak.split()[1]) * 1024 < limit, peak
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("what", ["categories", "targets"])
def test_the_pilot_and_the_tuning_obey_the_memory_limit(what):
    subprocess.run([sys.executable, "-c", UNDER_A_LIMIT, what], check=True)

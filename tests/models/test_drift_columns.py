"""Which columns drifted, and how."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import streamrff as sr
from streamrff.methods.drift import marginal
from tests.estimators import make

RNG = np.random.default_rng(0)


def table(n):
    frame = pd.DataFrame(
        RNG.normal(size=(n, 6)), columns=["same", "up", "wide", "holes", "lumps", "y"]
    )
    frame["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(365, size=n), "D")
    frame.loc[RNG.random(n) < 0.02, "same"] = np.nan
    return frame.assign(**{c: RNG.choice([*"abc", None], n) for c in ("kind", "steady", "blank")})


BEFORE, SAME, AFTER = table(3000), table(1000), table(1000)
AFTER["up"] += 0.8
AFTER["wide"] *= 2
AFTER["day"] += pd.Timedelta(days=200)
AFTER["lumps"] = np.round(AFTER.lumps * 2) / 2
AFTER.loc[::4, ["holes"]] = np.nan
AFTER.loc[::2, "blank"] = None
AFTER["kind"] = AFTER.kind.replace("b", "<B>")
CHANGES = {"up": "level", "wide": "spread", "holes": "gaps", "blank": "gaps", "day": "level"}
CHANGES |= {"kind": "categories", "same": "none", "steady": "none"}


def columns(X, Y, **settings):
    settings = {"n_frequencies": 16, "n_resamples": 9, "missing": "impute", **settings}
    return sr.mmd_test(X, Y, random_state=0, **settings).columns


@pytest.mark.filterwarnings("ignore:missing=")
@pytest.mark.parametrize("missing", ["impute", "drop"])
def test_each_kind_of_change_is_named(missing):
    found = columns(BEFORE, AFTER, missing=missing)
    assert found.change.to_dict() == CHANGES | {"lumps": "shape", "y": "none"}
    assert found.pvalue.is_monotonic_increasing
    assert found["size"]["up"] == pytest.approx(stats.ks_2samp(BEFORE.up, AFTER.up)[0], abs=0.02)
    assert found.detail["holes"] == "missing in 0.0% -> 25.0% of the rows"
    assert f"<B> 0.0% -> {(AFTER.kind.dropna() == '<B>').mean():.1%}" in found.detail["kind"]
    assert (
        f"sd {BEFORE.wide.std(ddof=0):.3g} -> {AFTER.wide.std(ddof=0):.3g}" in found.detail["wide"]
    )
    assert str(AFTER.day.mean().date()) in found.detail["day"]


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_rare_categories_that_one_side_lacks_by_chance_seldom_raise_an_alarm_and_never_a_warning():
    pvalues = []
    for seed in range(20):
        rare = pd.DataFrame({"k": [f"k{i}" for i in np.random.default_rng(seed).zipf(2, 1000)]})
        assert set(rare.k[500:]) - set(rare.k[:500])
        pvalues.append(columns(rare[:500], rare[500:]).pvalue["k"])
    assert np.sum(np.array(pvalues) <= 0.05) <= 3


def test_batches_and_views():
    found = columns(iter([BEFORE[:900], BEFORE[900:]]), iter([AFTER]))
    assert found.change[list(CHANGES)].to_dict() == CHANGES
    view = sr.mmd_test(BEFORE, AFTER, n_frequencies=16, missing="impute")._repr_html_()
    assert "drift in 7 of 10 columns" in view
    assert "&lt;B&gt;" in view


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["ridge", "pca", "kmeans"])
def test_a_model_stands_for_its_rows(name, tmp_path):
    make(name, missing="impute").fit(BEFORE, "y").save(tmp_path / "model")
    model = sr.load(tmp_path / "model")
    found = sr.mmd_test(model, AFTER)
    assert found.columns.change[list(CHANGES)].to_dict() == CHANGES
    assert (found.pvalue, found.n_samples) == (found.columns.pvalue.min(), (3000, 1000))
    assert found.columns.detail["up"].startswith(
        f"mean {BEFORE.up.mean():.3g} -> {AFTER.up.mean():.3g}"
    )
    assert sr.mmd_test(model, SAME).pvalue > 0.05


def test_gaps_that_a_model_dropped_are_no_news():
    model = make("pca", missing="drop").fit(BEFORE[["same", "up", "holes"]])
    found = sr.mmd_test(model, AFTER).columns
    assert found.change.to_dict() == {"same": "none", "up": "level", "holes": "gaps"}


def test_cells_are_named_by_their_coordinates():
    field = xr.DataArray(
        RNG.normal(size=(400, 2, 3)), {"x": [10.5, 20, 30]}, ("t", "y", "x"), "sst"
    )
    field[:, 0, 0] = np.nan
    field[200:, 1, 2] += 1
    found = columns(field[:200], field[200:])
    assert list(found.index[found.pvalue < 0.05]) == ["sst(y=1, x=30)"]
    assert len(found) == 5


def mixed_table(rng, n):
    """Columns of the kinds that break normal approximations."""
    rarer = 1 / np.arange(1, 41) ** 1.5
    kinds = [
        lambda: rng.normal(size=n),
        lambda: rng.lognormal(0, 2, n),
        lambda: rng.standard_cauchy(n),
        lambda: rng.poisson(0.3, n),
        lambda: rng.random(n) < 0.02,
        lambda: rng.exponential(size=n) * (rng.random(n) < 0.1),
        lambda: np.where(rng.random(n) < 0.03, np.nan, rng.random(n)),
        lambda: np.where(rng.random(n) < 0.5, np.nan, rng.normal(size=n)),
        lambda: rng.choice(["a", "b", "c", None], n, p=[0.6, 0.3, 0.08, 0.02]),
        lambda: rng.choice([f"k{i}" for i in range(40)], n, p=rarer / rarer.sum()),
    ]
    return pd.DataFrame({f"x{i}": kinds[i % len(kinds)]() for i in range(50)})


def false_alarms(table, n, m, against, trials):
    """The share of trials in which any of the unchanged columns has a p-value of 0.05 or less."""
    rng, alarms = np.random.default_rng([n, m]), 0
    for seed in range(trials):
        before, after = table(rng, n), table(rng, m)
        settings = {"missing": "impute", "random_state": seed}
        if against == "model":
            before = sr.FourierFeatures(n_features=2, **settings).fit(before)
        test = sr.mmd_test(before, after, n_frequencies=4, n_resamples=1, **settings)
        alarms += test.columns.pvalue.min() <= 0.05
    return alarms / trials


@pytest.mark.slow
@pytest.mark.parametrize("against", ["rows", "model"])
def test_unchanged_columns_seldom_raise_an_alarm(against):
    assert false_alarms(mixed_table, 400, 100, against, trials=30) <= 3 / 30


@pytest.mark.slow
def test_weights_that_depend_on_the_column_raise_no_alarm():
    def pvalue(seed):
        X, Y = np.random.default_rng(seed).normal(size=(2, 2000, 1))
        return columns(X, Y + 1, sample_weight=(None, np.exp(-Y[:, 0]))).pvalue[0]

    assert np.mean([pvalue(seed) < 0.05 for seed in range(30)]) <= 0.1


@pytest.mark.slow
def test_the_tests_agree_with_scipy():
    a, b = np.array([[[120.0, 200, 160, 90]], [[70.0, 170, 180, 110]]])
    x, y = (np.repeat(range(4), counts[0].astype(int)) for counts in (a, b))
    expected = stats.mannwhitneyu(x, y, use_continuity=False).pvalue
    assert marginal.rank_pvalues(a, b)[0] == pytest.approx(expected, rel=0.02)
    assert marginal.bin_pvalues(a, b) == pytest.approx(2 * stats.chi2_contingency([*a, *b]).pvalue)
    found = marginal.share_pvalues(*np.array([3.0, 1000, 12, 500]))
    assert found == pytest.approx(2 * stats.binom.sf(11, 15, 1 / 3))
    assert marginal.holm(np.array([0.04, 0.01, 0.03])) == pytest.approx([0.06, 0.03, 0.06])


@pytest.mark.slow
def test_a_saved_model_remembers_the_shares_of_its_coded_categories(tmp_path):
    rng, n = np.random.default_rng(0), 20_000
    rows = pd.DataFrame({"a": rng.random(n), "b": rng.random(n), "k": rng.integers(40, size=n)})
    y = np.floor(6 * rows.a) % 2 + rows.k % 3 * np.sin(9 * rows.a * rows.b)
    rows["k"] = "k" + rows.k.astype(str)
    sr.KernelRidge(n_features=128, random_state=0).fit(rows, y).save(tmp_path / "model")
    model = sr.load(tmp_path / "model")
    assert model._setup.encoding.rules[2].is_coded
    assert sr.mmd_test(model, rows[:500].assign(k="k1")).columns.change["k"] == "categories"
    assert sr.mmd_test(model, rows[:500]).columns.change["k"] == "none"

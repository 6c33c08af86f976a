"""The subspace solver agrees with the direct one, or reads again, or says that it could not."""

import dask
import dask.array as da
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import streamrff as sr
from streamrff.methods.method import Extent
from streamrff.methods.pca import subspace
from streamrff.methods.pca.products import CovarianceProducts

N = 40_000
X = np.random.default_rng(0).normal(size=(N, 3)) * [1.0, 0.6, 0.3]
FAR = X[:10_000, ::-1] * [4, 2, 1] + 6


def pca(solver, n_components=4, **settings):
    defaults = {"n_features": 256, "bandwidth": 2.0, "random_state": 0}
    return sr.KernelPCA(n_components, solver=solver, **defaults | settings)


def dense_variances(model, rows, weight=None):
    covariance = np.cov(model._setup.design.features(rows).T, aweights=weight)
    return np.linalg.eigvalsh(covariance)[::-1][: model.n_components_]


def assert_agrees(model, rows, weight=None, rtol=1e-3):
    np.testing.assert_allclose(
        model.explained_variance_, dense_variances(model, rows, weight), rtol
    )


@pytest.fixture(scope="module")
def first():
    return pca("subspace", fit_inverse_transform=True).fit(X)


def unsized(rows):
    """Of unknown length, so that "auto" must act as on data that takes minutes."""
    return da.from_array(rows, (5000, -1))[da.ones(len(rows), dtype=bool, chunks=5000)]


@pytest.mark.parametrize(
    ("settings", "precision"), [({}, "float32"), ({"n_components": 0.9, "whiten": True}, "float64")]
)
def test_one_pass_gives_every_result_of_the_direct_solver(settings, precision):
    ours, exact = (
        pca(solver, precision=precision, fit_inverse_transform=True, **settings).fit(X)
        for solver in ("subspace", "direct")
    )
    assert (ours.solver_, ours.n_passes_, ours.precision_) == ("subspace", 1, precision)
    assert (exact.solver_, exact.n_components_) == ("direct", ours.n_components_)
    for name in ("explained_variance_", "explained_variance_ratio_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(exact, name), rtol=2e-4)
    np.testing.assert_allclose(
        ours.components_ @ exact.components_.T, np.eye(ours.n_components_), atol=2e-3
    )
    scores = exact.transform(X[:500])
    assert np.std(ours.transform(X[:500]) - scores) < 2e-3 * scores.std()
    np.testing.assert_allclose(
        ours.inverse_transform(scores), exact.inverse_transform(scores), atol=0.01
    )
    np.testing.assert_allclose(
        ours.reconstruction_error(X[:500]), exact.reconstruction_error(X[:500]), atol=5e-3
    )
    assert ours.diagnose() == exact.diagnose()


def hard(case):
    rng = np.random.default_rng(1)
    return {
        "sorted": lambda: (X[np.argsort(X[:, 0])], None, {}),
        "heavy tails and a trend": lambda: (
            *(rng.standard_t(1.5, (N, 30)), None),
            {"kernel": sr.Gaussian(8.0) + sr.Linear(), "bandwidth": "auto"},
        ),
        "flat": lambda: (X, None, {"bandwidth": 0.02}),
        "ties at the cut": lambda: (rng.normal(size=(N, 8)), None, {"bandwidth": 4.0}),
        "a few heavy rows": lambda: (X, np.where(rng.random(N) < 5e-4, 1e8, 1e-8), {}),
        "nearly linear": lambda: (X, None, {"bandwidth": 300.0}),
    }[case]()


@pytest.mark.filterwarnings("ignore:.*pilot")
@pytest.mark.parametrize(
    "case",
    [
        *("sorted", "heavy tails and a trend", "flat", "ties at the cut"),
        *("a few heavy rows", "nearly linear"),
    ],
)
@pytest.mark.slow
def test_hard_rows_agree_or_are_read_again(case):
    rows, weight, settings = hard(case)
    model = pca("subspace", **settings).fit(da.from_array(rows, (5000, -1)), sample_weight=weight)
    assert_agrees(model, rows, weight)
    passes = model.n_passes_ - 1  # the sample's read
    assert passes == (1 if model.solver_ == "subspace" else 2)
    if case in ("sorted", "flat"):
        assert passes == (1 if case == "sorted" else 2)


@pytest.mark.filterwarnings("ignore:.*pilot")
@pytest.mark.slow
def test_a_rare_region_that_the_sample_misses_is_found_and_later_batches_stay_exact():
    rows, weight = X.copy(), np.ones(N)
    rows[31_234], weight[31_234] = 40, 3000
    model = pca("subspace").fit(rows, sample_weight=weight)
    assert (model.n_passes_, model.solver_) == (2, "direct")
    assert_agrees(model, rows, weight, rtol=1e-5)
    model.partial_fit(FAR)
    assert_agrees(model, np.vstack([rows, FAR]), np.append(weight, np.ones(len(FAR))), rtol=1e-5)


def test_rows_that_vary_in_few_directions_need_no_second_pass():
    rows = np.repeat(X[:3], 100, axis=0)
    with pytest.warns(UserWarning, match="only 2 of the 4"):
        model = pca("subspace").fit(rows)
    assert model.n_passes_ == 1
    np.testing.assert_allclose(model.explained_variance_, dense_variances(model, rows), atol=1e-10)
    with pytest.warns(UserWarning, match="only 0 of the 4"):
        assert not pca("subspace").fit(0 * rows).transform(rows).any()
    assert_agrees(pca("subspace", n_features=4).fit(X[:99]), X[:99], rtol=1e-9)


@pytest.mark.slow
def test_batches_merges_and_files_go_on_from_the_same_axes(first, tmp_path):
    more, inverse = np.random.default_rng(2).permuted(X, axis=0), {"fit_inverse_transform": True}
    first.save(tmp_path / "pca.zarr")
    loaded = sr.load(tmp_path / "pca.zarr")
    np.testing.assert_array_equal(loaded.transform(X[:9]), first.transform(X[:9]))
    parts = [pca(solver, **inverse).fit(more, like=loaded) for solver in ("subspace", "direct")]
    assert [part.solver_ for part in parts] == ["subspace", "direct"]
    assert_agrees(parts[1], more, rtol=1e-5)
    merged = [sr.merge(pair) for part in parts for pair in ([first, part], [part, first])]
    for model in (*merged, loaded.partial_fit(more[:100]).partial_fit(more[100:])):
        assert model.solver_ == "subspace"
        np.testing.assert_allclose(model.patterns(), merged[0].patterns(), atol=1e-4)
    assert_agrees(merged[0], np.vstack([X, more]), rtol=2e-4)


@pytest.mark.filterwarnings("ignore:.*pilot")
@pytest.mark.slow
def test_rows_that_cannot_be_read_again_warn(first):
    other = pca("subspace").fit(FAR, like=first)
    assert other.n_passes_ == 2
    with pytest.warns(ConvergenceWarning, match="cannot be read again"):
        sr.merge([first, other]).transform(X[:1])
    with pytest.warns(ConvergenceWarning, match="solver='direct'"):
        assert pca("subspace").fit(iter([X, FAR])).n_passes_ == 1
    assert_agrees(pca("subspace").fit(iter(np.split(X, 20))), X)


@pytest.mark.filterwarnings("ignore:.*(pilot|are far)")
def test_by_default_components_that_the_axes_cannot_vouch_for_are_refused(first):
    model = pca("auto", 3).fit(unsized(X), like=first)
    assert model.solver_ == "subspace"
    with pytest.raises(ValueError, match="cannot be read again.*solver='direct'"):
        model.partial_fit(unsized(FAR)).transform(X[:1])


def test_by_default_components_that_float32_has_blurred_are_refused():
    rows = np.random.default_rng(0).normal(size=(5000, 2))
    model = sr.KernelPCA(2, bandwidth=20.0, n_features=64, random_state=0).fit(rows)
    assert model.precision_ == "float32"
    with pytest.raises(ValueError, match="precision='float64', or ask for fewer"):
        model.set_params(n_components=20).partial_fit(rows + 0.01).transform(rows[:1])


@pytest.mark.slow
def test_like_gathers_the_full_covariance_where_the_axes_cannot_serve(first):
    assert pca("auto", 3).fit(unsized(X), like=first).solver_ == "subspace"
    for wanted, rows in ((40, X), (None, X), (0.9999, X), (4, X[:300])):
        given = unsized(rows) if rows is X else rows
        model = pca("auto", wanted, precision="float64").fit(given, like=first)
        assert (model.solver_, model.n_passes_) == ("direct", 1)
        np.testing.assert_allclose(
            model.explained_variance_, dense_variances(model, rows), atol=1e-12
        )
    with pytest.raises(ValueError, match="solver='direct'"):
        sr.merge([pca("auto", 40).fit(X[:300], like=first), first]).transform(X[:1])
    with pytest.raises(ValueError, match="starting axes"):
        pca("subspace", 40).fit(X, like=first)
    with pytest.raises(ValueError, match="starting axes"):
        pca("subspace").fit(X, like=pca("direct").fit(X[:300]))
    with pytest.raises(ValueError, match="n_components=None"):
        pca("subspace", None).fit(X)
    with pytest.raises(ValueError, match="solver"):
        pca("lanczos").fit(X)


def test_auto_wants_many_rows_few_columns_and_few_components():
    def samples(n_rows=20_000_000, n_columns=8, repeatable=True, **settings):
        method = sr.KernelPCA(**settings)._settings().method
        return method.sample_rows(Extent(repeatable, n_rows), n_columns) > 0

    assert samples()
    assert samples(None)
    assert not samples(100_000)
    assert not samples(n_columns=10_000)
    assert not samples(repeatable=False)
    for settings in ({"n_components": 500}, {"n_features": 128}, {"solver": "direct"}):
        assert not samples(**settings)


@pytest.mark.slow
def test_auto_stays_direct_where_the_sample_shows_that_the_step_would_fail():
    rows = np.tile(X, (2_500_000 // len(X) + 1, 1))  # with fewer, the step is not worth trying
    for bandwidth, solver in ((2.0, "subspace"), (0.02, "direct")):
        model = pca("auto", 3, n_features=640, bandwidth=bandwidth).fit(rows)
        assert (model.solver_, model.n_passes_) == (solver, 1)


def test_the_plan_allows_for_the_most_axes_that_the_sample_could_ask_for(first):
    plan, direct = (pca(s, fit_inverse_transform=True).plan(X) for s in ("subspace", "direct"))
    held = first._state.summary.values["products"].products.nbytes
    assert plan.n_passes == 1
    assert held < plan.summary_bytes < direct.summary_bytes


@pytest.mark.slow
def test_it_shares_a_pass_and_runs_on_a_cluster(client):
    rows, models = da.from_array(X, (7000, -1)), [pca("subspace"), pca("direct")]
    with dask.config.set({"streamrff.sample-rows": 32_768}):
        ours, exact = sr.fit_together(models, rows)
    assert (ours.solver_, ours.n_passes_, exact.n_passes_) == ("subspace", 2, 2)
    np.testing.assert_allclose(ours.explained_variance_, exact.explained_variance_, rtol=2e-4)


@pytest.mark.parametrize("bandwidth", [2.0, 0.02])
@pytest.mark.slow
def test_a_checkpoint_resumes_from_its_axes_in_either_pass(bandwidth, tmp_path, monkeypatch):
    # So many that the sample is more than the pilot, and worth saving.
    rows, update = da.from_array(np.tile(X, (14, 1)), (70_000, -1)), CovarianceProducts.update
    whole = pca("subspace", bandwidth=bandwidth).fit(rows)

    def failing(statistic, value, block):
        if statistic.full == (whole.solver_ == "direct") and block.position[-1] == len(rows) - 1:
            raise OSError("The disk went away.")
        return update(statistic, value, block)

    with monkeypatch.context() as patch:
        patch.setattr(CovarianceProducts, "update", failing)
        with pytest.raises(OSError, match="went away"):
            pca("subspace", bandwidth=bandwidth).fit(rows, checkpoint=tmp_path / "saved")
    monkeypatch.delattr(subspace, "start_subspace")
    resumed = pca("subspace", bandwidth=bandwidth).fit(rows, checkpoint=tmp_path / "saved")
    assert resumed.n_passes_ == whole.n_passes_ - 1  # it draws no sample
    np.testing.assert_allclose(resumed.explained_variance_, whole.explained_variance_, rtol=1e-5)

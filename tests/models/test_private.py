"""The guarantee of docs/privacy.md, step by step."""

import dataclasses
import datetime
import decimal
import json
import math
import pickle
import sys
import threading

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import streamrff as sr
from streamrff.backends.cpu.exact import LONGEST_PHASOR, PHASOR_LENGTH, sum_rounded_phasors
from streamrff.backends.cpu.lanes import by_panel
from streamrff.core.blocks import Block
from streamrff.inputs.memory import as_data
from streamrff.methods.cluster.private.mechanism import Budget, noise_adder
from streamrff.methods.cluster.private.totals import ClippedTotals
from streamrff.models import private

pytest.importorskip("opendp")

COLUMNS = {
    "age": (0, 100),
    "dose": (-1e-3, 2e6),
    "ward": ["a", "b", "c"],
    "grade": [1, 2, 3],
    "day": ("2020-01-01", "2021-01-01"),
}
TABLES = sr.sketch_design(COLUMNS, max_clusters=3, n_frequencies=70)
ARRAYS = sr.sketch_design([(-5, 5)] * 3, max_clusters=3)
X = np.random.default_rng(0).normal(size=(3000, 3))
SIGMA = 4.224679  # of the analytic Gaussian mechanism at (1, 1e-6), as the first test confirms


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.uniform(0, 100, n),
            "dose": rng.uniform(0, 2e6, n),
            "ward": rng.choice(["a", "b", "c"], n),
            "grade": rng.integers(1, 4, n),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(365, size=n), "D"),
        }
    )


def statistic_of(design, impute=True):
    return ClippedTotals(design._setup.encoding, design._rows.map, impute)


def totals(statistic, rows):
    return statistic.update(statistic.zero(), Block(as_data(rows)))


@pytest.fixture
def draws(monkeypatch):
    """The exact totals that each draw of noise was added to."""
    seen = []

    def watched(deviation):
        add = noise_adder(deviation)
        return lambda exact: (seen.append(exact.copy()), add(exact))[1]

    monkeypatch.setattr(private, "noise_adder", watched)
    return seen


@pytest.mark.parametrize("epsilon", [0.01, 1.0, 20.0])
@pytest.mark.parametrize("delta", [1e-2, 1e-6, 1e-12])
def test_the_noise_is_the_least_that_meets_the_budget(epsilon, delta):
    def spent(sigma):
        """The integral of max(0, p - exp(epsilon) q), in deviations from the mean of p."""
        start = epsilon * sigma - 0.5 / sigma

        def excess(t):
            return stats.norm.pdf(t) * -math.expm1((start - t) / sigma)

        return integrate.quad(excess, start, start + 15, epsabs=0, epsrel=1e-11)[0]

    sigma = Budget.of(epsilon, delta).multiplier
    assert spent(sigma) <= delta < spent(sigma * (1 - 1e-4))
    assert Budget.of(1, None).multiplier == pytest.approx(SIGMA, rel=1e-5)


def test_opendps_scale_is_the_deviation_and_its_own_looser_bound_agrees():
    from opendp import combinators

    add = noise_adder(Budget.of(1, None).deviation(1e6))
    measurement = add.args[0]
    assert measurement.map(1e6) == pytest.approx(0.5 / SIGMA**2, rel=1e-4)
    assert 1 < combinators.make_zCDP_to_approxDP(measurement).map(1e6).epsilon(1e-6) < 1.09
    huge = np.full(5, 2**62 + 1)
    assert (noise_adder(1e-3)(huge) == huge).all()  # no integer passes through a float


@pytest.mark.slow
def test_the_noise_has_the_spread_of_the_analytic_gaussian_mechanism(draws):
    m = 8000
    design = sr.sketch_design([(-5, 5)] * 3, n_frequencies=m)
    first, second = (sr.sketch(X[:200], like=design, epsilon=1, random_state=0) for _ in "ab")
    exact = np.exp(1j * X[:200] @ design.frequencies.T).sum(axis=0)
    noises = [s.values * s.total_weight - exact for s in (first, second)]
    noise = np.concatenate([noises[0].real, noises[0].imag])
    expected = SIGMA * math.sqrt(1.12 * m + 2)
    assert noise.std() == pytest.approx(expected, rel=0.03)
    assert stats.kstest(noise / expected, "norm").pvalue > 1e-7
    assert first.noise_scale * first.total_weight == pytest.approx(expected, rel=1e-3)
    assert abs(np.corrcoef(noises[0].real, noises[1].real)[0, 1]) < 0.07  # the seed plays no part
    assert len(draws) == 2


@pytest.mark.slow
def test_every_total_gets_that_noise(monkeypatch):
    seen, statistic = [], statistic_of(TABLES)
    monkeypatch.setattr(private, "_report_flaws", lambda _, noised, __: seen.append(noised))
    rows = table(10)
    for _ in range(120):
        sr.sketch(rows, like=TABLES, epsilon=1)
    spreads = (np.array(seen) - totals(statistic, rows)).std(axis=0)
    np.testing.assert_allclose(spreads, SIGMA * statistic.sensitivity, rtol=0.45)


def test_no_rounded_phasor_is_longer_than_stated():
    turns = np.linspace(-1, 1, 2**21 + 1, dtype=np.float32)
    found = sum_rounded_phasors(np.ones((1, 1), np.float32), by_panel(turns[None]))
    found = found[:, : len(turns)]
    assert np.hypot(*found).max() <= LONGEST_PHASOR
    truth = PHASOR_LENGTH * np.exp(2j * np.pi * turns.astype(float))
    assert np.abs(found[0] + 1j * found[1] - truth).max() < 1


@pytest.mark.parametrize("d", [1, 7, 300])
def test_phases_are_exact_in_float32(d):
    design = sr.sketch_design([(3, 10 + j) for j in range(d)], n_frequencies=200)
    statistic, rng = statistic_of(design), np.random.default_rng(0)
    turns, box = np.hstack(statistic._panels)[:, :200], statistic.box
    levels = np.vstack([box.steps * np.sign(turns.T), rng.integers(-box.steps, box.steps, (99, d))])
    assert (levels.astype(np.float32) @ turns == levels.astype(float) @ turns.astype(float)).all()
    stated = design.frequencies * box.radius / box.steps / math.tau
    np.testing.assert_allclose(turns.T, stated, rtol=1e-12)


ODD_CELLS = st.one_of(
    st.floats(),
    st.integers(-(2**70), 2**70),
    st.sampled_from([None, pd.NaT, True, 0, 100, 2, 2e6, 10**400, decimal.Decimal("1.5")]),
    st.sampled_from(["a", " b", "", "Unknown", "2", "1e999", "2020-06-01", "9999-99-99"]),
    st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1)),
)
USUAL = table(67).to_dict("records")
ODD_ROWS = st.builds(
    lambda row, cells: row | cells,
    st.sampled_from(USUAL),
    st.dictionaries(st.sampled_from(list(COLUMNS)), ODD_CELLS),
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=100)
@given(st.lists(ODD_ROWS, min_size=1, max_size=3), st.integers(0, 67), st.booleans())
@pytest.mark.slow
def test_one_row_of_a_table_moves_the_sums_by_at_most_the_sensitivity(odd, place, impute):
    statistic, (new, *others) = statistic_of(TABLES, impute), odd
    rows = USUAL + others

    def summed(records):
        return totals(statistic, pd.DataFrame(records, dtype=object))

    change = summed([*rows[:place], new, *rows[place:]]) - summed(rows)
    assert np.linalg.norm(change) <= statistic.sensitivity
    np.testing.assert_array_equal(change, summed([new]))  # so it changed no other row's terms


@pytest.mark.filterwarnings("error")
@settings(max_examples=50)
@given(
    st.lists(st.one_of(st.floats(width=32), st.floats(-6, 6, width=32)), min_size=3, max_size=3),
    st.integers(0, 300),
    st.sampled_from([np.float32, np.float64]),
    st.booleans(),
)
@pytest.mark.slow
def test_one_row_of_an_array_moves_the_sums_by_at_most_the_sensitivity(new, place, dtype, impute):
    statistic, rows = statistic_of(ARRAYS, impute), X[:300].astype(dtype)
    change = totals(statistic, np.insert(rows, place, new, axis=0)) - totals(statistic, rows)
    assert np.linalg.norm(change) <= statistic.sensitivity
    np.testing.assert_array_equal(change, totals(statistic, np.array([new])))


def test_a_row_at_the_corner_comes_close_to_the_sensitivity():
    statistic = statistic_of(ARRAYS)
    corner = totals(statistic, np.array([[1e300, -1e300, 5]]))
    assert 0.999 < np.linalg.norm(corner) / statistic.sensitivity <= 1


def test_neighbours_files_differ_only_in_noised_arrays_and_their_checksums(tmp_path):
    rows = table(500)
    odd = {"age": 912.345, "dose": np.nan, "ward": "seen once", "grade": 7, "day": rows.day[0]}
    more = pd.concat([rows, pd.DataFrame([odd])]).assign(extra="not in the design")
    headers = []
    for name, data in (("a", rows), ("b", more)):
        sketch = sr.sketch(data, like=TABLES, epsilon=1, missing="impute")
        sketch.save(tmp_path / name)
        header = json.loads((tmp_path / name / "zarr.json").read_text())["attributes"]["streamrff"]
        noised = header["content"]["fields"]["rows"]["fields"]
        for field in ("phasors", "counts", "powers", "releases"):
            del header["arrays"][noised[field]["array"]]["sha256"]
        headers.append({k: v for k, v in header.items() if k not in ("sha256", "group")})
    assert headers[0] == headers[1]
    files = b"".join(p.read_bytes() for p in (tmp_path / "b").rglob("*") if p.is_file())
    for secret in (b"seen once", b"extra", b"912.3", np.float64(912.345).tobytes()):
        assert secret not in files + pickle.dumps(sketch)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [X[:0], X[:1], X[:1] * np.nan, np.array([[1, "a", None]], object)])
@pytest.mark.slow
def test_no_rows_and_bad_rows_give_a_sketch_and_no_sign(rows):
    sketch = sr.sketch(rows, like=ARRAYS, epsilon=1)
    assert np.isfinite([*sketch.values, *sketch.mean, *sketch.variance]).all()
    assert (np.abs(sketch.mean) <= 5).all()


def test_many_flawed_rows_are_told_from_noised_counts():
    rows = table(4000)
    rows.loc[:999, "dose"], rows.loc[1000:2499, "ward"] = np.nan, "z"
    with pytest.warns(UserWarning) as caught:
        sketch = sr.sketch(rows, like=TABLES, epsilon=1)
    gaps, outside = (str(warning.message) for warning in caught)
    assert "in 'dose', give or take 38. They were left out" in gaps
    assert "in 'ward'" in outside
    assert sketch.n_samples == pytest.approx(3000, abs=150)


def test_rows_are_clipped_and_imputed_as_documented():
    rows = np.array([[9, np.nan, 1], [-1e30, 2, np.inf], [0.5, 0, -1]] * 100)
    kept = np.array([[5, 0, 1], [-5, 2, 0], [0.5, 0, -1]])
    with pytest.warns(UserWarning, match="Rows"):
        sketch = sr.sketch(rows, like=ARRAYS, epsilon=1e6, missing="impute")
    waves = np.exp(1j * kept @ sketch.frequencies.T).mean(axis=0)
    np.testing.assert_allclose(sketch.values, waves, atol=3e-3)
    np.testing.assert_allclose(sketch.mean, kept.mean(axis=0), atol=1e-2)
    np.testing.assert_allclose(sketch.variance, kept.var(axis=0), atol=1e-2)


def test_every_route_gives_the_same_integers_and_one_draw(draws, tmp_path):
    failed, lock = [], threading.Lock()

    def flaky(block):
        with lock:
            if len(block) > 1 and not failed:
                failed.append(True)
                raise ConnectionError("the disk blinked")
        return block

    np.save(tmp_path / "x.npy", X)
    routes = [X, X[::-1], da.from_array(X, chunks=(377, 2)), iter(np.array_split(X, 7))]
    routes += [tmp_path / "x.npy", da.from_array(X, chunks=(500, 3)).map_blocks(flaky, meta=X[:0])]
    for route in routes:
        sr.sketch(route, like=ARRAYS, epsilon=1)
    assert failed
    assert len(draws) == len(routes)
    assert all((exact == draws[0]).all() for exact in draws)


@pytest.mark.slow
def test_workers_give_the_same_integers(draws, client):
    sr.sketch(da.from_array(X, chunks=(700, 3)), like=ARRAYS, epsilon=1)
    np.testing.assert_array_equal(*draws, totals(statistic_of(ARRAYS), X))


def test_tables_are_matched_by_name_in_every_format(draws, tmp_path):
    rows = table(300)
    shuffled = rows[rows.columns[::-1]].assign(name="x")
    shuffled.to_parquet(tmp_path / "t.parquet")
    shuffled.to_csv(tmp_path / "t.csv", index=False)
    stated = sr.open(tmp_path / "t.csv", decimal=".", date_format="%Y-%m-%d")
    for route in (rows, shuffled, tmp_path / "t.parquet", stated, tmp_path / "t.csv"):
        sr.sketch(route, like=TABLES, epsilon=1)
    assert all((exact == draws[0]).all() for exact in draws)

    design = sr.sketch_design({"age": (0, 100), "dose": (0, 2e6)}, n_frequencies=9)
    for route in (rows, xr.Dataset(shuffled[["dose", "grade", "age"]])):
        sr.sketch(route, like=design, epsilon=1)
    np.testing.assert_array_equal(*draws[-2:])


def test_a_checkpoint_resumes_and_goes_once_the_noise_is_drawn(draws, tmp_path, monkeypatch):
    path = tmp_path / "checkpoint"
    first = sr.sketch(X, like=ARRAYS, epsilon=1)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("streamrff.models.private.noise_adder", lambda _: lambda totals: 1 / 0)
        sr.sketch(X, like=ARRAYS, epsilon=1, checkpoint=path)
    with pytest.raises(ValueError, match="other settings"):
        sr.sketch(X, like=ARRAYS, checkpoint=path)
    monkeypatch.setattr(ClippedTotals, "update", None)
    second = sr.sketch(X, like=ARRAYS, epsilon=1, checkpoint=path)
    np.testing.assert_array_equal(*draws)
    assert (first.values != second.values).all()
    assert not path.exists()


def test_a_missing_opendp_is_told_before_any_row_is_read(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendp", None)
    batches = iter([X])
    with pytest.raises(ImportError, match="pip install opendp"):
        sr.sketch(batches, like=ARRAYS, epsilon=1)
    assert next(batches) is X


def test_a_design_that_would_break_the_bound_is_refused():
    encoding, sketch_map = TABLES._setup.encoding, TABLES._rows.map
    box = sketch_map.box
    for change in (
        {"box": dataclasses.replace(box, indicators=np.ones_like(box.indicators))},
        {"box": dataclasses.replace(box, high=box.low)},
        {"box": dataclasses.replace(box, low=box.low * np.nan)},
        {"frequencies": sketch_map.frequencies * np.nan},
    ):
        with pytest.raises(ValueError, match="unsound"):
            ClippedTotals(encoding, dataclasses.replace(sketch_map, **change), True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"like": None}, "saw no data"),
        ({"like": sr.sketch(X[:50], max_clusters=2)}, "saw no data"),
        ({"sample_weight": np.ones(len(X))}, "no weights"),
        ({"X": iter([(X, None, np.ones(len(X)))])}, "no weights"),
        ({"X": X[:, :2]}, "2 features"),
        ({"metric": "cosine"}, "contradicts"),
        ({"epsilon": None, "delta": 1e-6}, "give epsilon"),
        *(({"epsilon": bad}, "epsilon must") for bad in (0, -1, np.inf, np.nan, True, "1")),
        *(({"delta": bad}, "delta must") for bad in (0, 1, np.nan)),
    ],
)
def test_what_would_void_the_guarantee_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sr.sketch(**{"X": X, "like": ARRAYS, "epsilon": 1} | options)

"""Losses, class weights, thresholds, explanations and exports, from the shell."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import streamrff as sr

SMALL = "--features 32 --bandwidth 2 --exclude id"


@pytest.fixture
def table(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(400), "a": rng.normal(size=400)})
    table["kind"], table["years"] = rng.choice(["x", "=y"], 400), rng.uniform(0.1, 3, 400)
    table["y"] = rng.poisson(table.years * np.exp(table.a / 2)) / table.years
    table.assign(y=1 * (table.y > 2)).to_csv("labels.csv", index=False)
    table.to_csv("table.csv", index=False)
    return table


def test_explain_and_export_agree_with_predict(run, table):
    run(f"ridge table.csv --target y {SMALL} --loss quantile --quantiles 0.1,0.9 --out m.zarr")
    run("predict m.zarr table.csv --out p.csv")
    run("explain m.zarr table.csv --keep id --output 0.9 --out why.parquet")
    run("export m.zarr --out m.onnx")
    predicted, why = pd.read_csv("p.csv"), pd.read_parquet("why.parquet")
    assert list(predicted.columns) == ["prediction_0.1", "prediction_0.9"]
    assert list(why.columns) == ["id", "a", "kind", "years", "baseline"]
    np.testing.assert_allclose(why.drop(columns="id").sum(axis=1), predicted["prediction_0.9"])
    feed = {name: table[[name]].to_numpy() for name in ("a", "kind", "years")}
    served = onnxruntime.InferenceSession("m.onnx").run(None, feed)[0]
    np.testing.assert_allclose(served, predicted, atol=1e-4)
    assert "--overwrite" in run("export m.zarr --out m.onnx", fails=True).err
    assert ".onnx" in run("export m.zarr --out m.csv", fails=True).err


def test_explain_keeps_a_column_that_is_also_an_input(run, table):
    run(f"ridge table.csv --target y {SMALL} --out m.zarr")
    run("explain m.zarr table.csv --keep a --out why.csv")
    why = pd.read_csv("why.csv")
    np.testing.assert_allclose(why.a, table.a)
    np.testing.assert_allclose(why.contribution_a, sr.load("m.zarr").contributions(table).a)


def test_an_interval_takes_the_exposure(run, table):
    run(f"ridge table.csv --target y --weights years {SMALL} --loss tweedie --power 1.2 -o m.zarr")
    run("predict m.zarr table.csv --interval 0.8 --exposure years --out p.csv")
    expected = sr.load("m.zarr").predict_interval(table, 0.8, exposure=table.years)[1]
    np.testing.assert_allclose(pd.read_csv("p.csv").high, expected)
    assert "--loss tweedie" in run("ridge table.csv --target y --power 1.2", fails=True).err


def test_class_weights_and_a_threshold_move_the_labels(run, table):
    fit = f"ridge labels.csv --target y --classify {SMALL}"
    lines = [line.split("  ")[0] for line in run(f"{fit} --out m.zarr").out.splitlines()]
    shown = [line for line in lines if line.startswith("validation")]
    assert shown[:2] == ["validation log loss", "validation auc"]
    run(f"{fit} --class-weight 0=1,1=8 --out w.zarr")
    plain, weighted = sr.load("m.zarr"), sr.load("w.zarr")
    assert weighted.predict(table).mean() > 2 * plain.predict(table).mean()
    run("predict m.zarr labels.csv --threshold 0.2 --proba --out p.csv")
    found = pd.read_csv("p.csv")
    np.testing.assert_array_equal(found.prediction, found.probability_1 >= 0.2)
    assert "'yes'" in run(f"{fit} --class-weight yes=2", fails=True).err


def test_other_models_are_refused_by_name(run, table):
    run("spectral table.csv --columns a,years -k 2 --cells 16 --out s.zarr")
    assert "SpectralClustering" in run("export s.zarr --out m.onnx", fails=True).err
    assert "SpectralClustering" in run("explain s.zarr table.csv --out why.csv", fails=True).err

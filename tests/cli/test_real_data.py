"""Default settings on real files, against scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import streamrff as sr

pytestmark = pytest.mark.slow


def split(frame):
    order = np.random.default_rng(0).permutation(len(frame))
    return frame.iloc[np.sort(order[len(frame) // 5 :])], frame.iloc[order[: len(frame) // 5]]


def rmse(predicted, truth):
    return np.sqrt(np.mean((np.asarray(predicted) - np.asarray(truth)) ** 2))


def squared_error(X, centers):
    return cdist(X, centers, "sqeuclidean").min(axis=1).sum()


def test_ridge_on_a_cluster_beats_the_untuned_pipeline(shared_data, client, tmp_path):
    target = "RMSD"
    train, test = split(pd.read_parquet(shared_data("protein.parquet")))
    X, held = (part.drop(columns=target).to_numpy() for part in (train, test))
    store = zarr.create_array(tmp_path, data=X, chunks=(4000, X.shape[1]))
    model = sr.KernelRidge(random_state=0).fit(store, train[target].to_numpy())
    sampler = RBFSampler(n_components=2048, gamma="scale", random_state=0)
    peer = make_pipeline(StandardScaler(), sampler, Ridge()).fit(X.astype("f4"), train[target])
    assert rmse(model.predict(held), test[target]) < 0.95 * rmse(peer.predict(held), test[target])


def test_a_sketch_of_s1_gives_all_15_clusters(shared_data, client, tmp_path):
    frame = pd.read_parquet(shared_data("sipu_s1.parquet"))
    store = zarr.create_array(tmp_path, data=frame[["x", "y"]].to_numpy(), chunks=(500, 2))
    model = sr.CompressiveKMeans(15, random_state=0).fit(sr.sketch(store, random_state=0))
    nearest = cdist(model.cluster_centers_, frame.groupby("label").mean()).argmin(axis=1)
    assert len(set(nearest)) == 15


@pytest.mark.parametrize("name", ["s1", "s4"])
def test_cluster_is_as_good_as_k_means(shared_data, run, name):
    X = pd.read_parquet(shared_data(f"sipu_{name}.parquet"))[["x", "y"]].to_numpy(float)
    zarr.create_array("points.zarr", data=X, chunks=(500, 2))
    run("cluster points.zarr -k 15 --out m.zarr")
    best = KMeans(15, n_init=10, random_state=0).fit(X).inertia_
    assert squared_error(X, sr.load("m.zarr").cluster_centers_) < 1.05 * best


def test_california_housing(shared_data, run):
    path = shared_data("california_housing.csv")
    facts = run("ridge --target median_house_value --out m.zarr --json", path).facts
    assert facts["values_imputed"] == {"total_bedrooms": 207}
    assert facts["validation_score"] > facts["linear_validation_score"] + 0.1
    run("predict m.zarr --out p.csv", path)
    assert rmse(pd.read_csv("p.csv").prediction, pd.read_csv(path).median_house_value) < 55_000


def test_wine_quality(shared_data, run):
    path = shared_data("winequality-white.csv")
    facts = run("ridge --target quality --classify --out m.zarr --json", path).facts
    assert facts["classes"] == [3, 4, 5, 6, 7, 8, 9]
    assert facts["validation_score"] > facts["linear_validation_score"]


def test_sea_surface_temperature(shared_data, run):
    line = "pca --variable surface_temperature --sample-dims time --out m.zarr --json"
    facts = run(line, shared_data("ostia_monthly.nc")).facts
    assert (facts["rows"], facts["cells_left_out"]) == (54, 2055)

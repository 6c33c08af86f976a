"""A log or a store that was appended to does not bring its earlier rows again."""

import numpy as np
import pandas as pd
import pytest
import zarr

import streamrff as sr
from tests.estimators import blobs, make


@pytest.mark.parametrize("n", [300, 9000], ids=["hashed whole", "hashed in pieces"])
def test_an_appended_file_is_refused_and_a_new_one_of_that_name_is_not(tmp_path, n):
    X, y = blobs(3 * n)
    table, log = pd.DataFrame(X, columns=list("abc")).assign(y=y), tmp_path / "log.csv"
    table[:n].to_csv(log, index=False)
    make("ridge").fit(log, "y").save(tmp_path / "model")
    model = sr.load(tmp_path / "model")
    table[n : n + 20].to_csv(log, mode="a", header=False, index=False)
    with pytest.raises(ValueError, match="'log.csv' begins as it did.*only its new rows"):
        model.partial_fit(log, "y")
    table[n:].to_csv(log, index=False)
    assert model.partial_fit(log, "y").n_samples_seen_ == 3 * n


def test_an_appended_store_is_refused_and_its_new_rows_are_not(tmp_path):
    X, path = blobs(900)[0], tmp_path / "rows.zarr"
    store = zarr.create_array(path, data=X[:450], chunks=(100, 3))
    model = make("pca").fit(path)
    store.append(X[450:])
    with pytest.raises(ValueError, match="'rows.zarr' begins as it did"):
        model.partial_fit(path)
    assert model.partial_fit(sr.open(path)[450:]).n_samples_seen_ == 900
    store[:] = np.flipud(X) + 0.1
    assert model.partial_fit(path).n_samples_seen_ == 1800

"""``n_passes_`` and the plan, against a count of the rows that were really read."""

import dask
import dask.array as da
import numpy as np
import pytest

from tests.estimators import blobs, make

X, Y = blobs(18_000)


@pytest.mark.parametrize(
    ("solver", "sample_rows", "expected"),
    [("direct", None, 2), ("newton", 17_000, 2), ("newton", None, 1)],
    ids=["the pilot reads every chunk", "so does the sample", "the sample holds every row"],
)
@pytest.mark.parametrize("known_length", [True, False])
def test_every_full_read_counts(solver, sample_rows, expected, known_length):
    reads = []

    def count(block):
        reads.append(len(block))
        return block

    lazy = da.from_array(np.c_[X, Y], (2250, 4)).map_blocks(count, meta=X[:0])
    lazy = lazy if known_length else lazy[lazy[:, 3] >= 0]
    # At 28 rows for each feature, a Newton step wants them all for its start.
    model, data = make("ridge", solver=solver, n_features=644), (lazy[:, :3], lazy[:, 3])
    with dask.config.set({"scheduler": "threads", "streamrff.sample-rows": sample_rows}):
        assert model.fit(*data).n_passes_ == sum(reads) / len(X) == expected
        assert model.plan(*data).n_passes == expected

import subprocess
import sys

import pytest

SCRIPT = """
import os
os.environ["OPENBLAS_NUM_THREADS"] = "2"
import dask, numpy as np, threadpoolctl, streamrff as sr
from streamrff.core.statistics.scatter import FeatureCovariance

def threads():
    return {p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"}

seen, update = set(), FeatureCovariance.update
FeatureCovariance.update = lambda *arguments: seen.update(threads()) or update(*arguments)
model, before = sr.KernelPCA(2, n_features=16), threads()
with dask.config.set({"num_workers": 2, "streamrff.checkpoint-interval": 0}):
    for _ in range(2):
        model.fit(np.random.default_rng(0).normal(size=(9000, 2)))
assert seen == {1}, seen
assert threads() == before
with threadpoolctl.threadpool_limits(1):
    assert threads() == {1}
"""


@pytest.mark.slow
def test_blas_has_one_thread_in_a_pass_and_is_the_users_again_afterwards():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)

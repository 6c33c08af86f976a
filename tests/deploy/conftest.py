import sys

import numpy as np
import pytest

from tests.deploy.support import FIT, output


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The result of FIT on local threads."""
    path = tmp_path_factory.mktemp("undisturbed") / "fit.npz"
    output([sys.executable, "-c", FIT, path])
    return dict(np.load(path))

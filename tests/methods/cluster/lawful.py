"""The statistics of clustering, for ``tests/core/test_laws.py``."""

import dataclasses

import numpy as np

import streamrff as sr
from streamrff.core.blocks import Block
from streamrff.core.statistics.statistic import Footprint
from streamrff.core.table import Table
from streamrff.methods.cluster.balance import Bidding
from streamrff.methods.cluster.centers import LloydStep
from streamrff.methods.cluster.cluster_sums import ClusterSums
from streamrff.methods.cluster.coreset import CoresetSample
from streamrff.methods.cluster.exemplars import NearestRows
from streamrff.methods.cluster.microclusters import MicroClusters
from streamrff.methods.cluster.private.totals import ClippedTotals
from streamrff.methods.cluster.row_sum import RowSum
from streamrff.methods.cluster.sketch_map import PhasorSums
from streamrff.methods.cluster.spectral import LinkSums, SpectralDesign
from tests.core.test_statistics import rows

N = 120
ROWS = rows(N)


DESIGN = (
    sr.CompressiveGaussianMixture(3, keep_sketch=True, random_state=0).fit(ROWS.X)._setup.design
)
COSINE = sr.sketch(ROWS.X, max_clusters=3, metric="cosine", random_state=0)._setup.design
NEXT = (np.arange(4)[:, None] + [1, 2]) % 4
PUBLIC = sr.sketch_design([(-1, 1)] * 3, n_frequencies=70)._setup
MICRO = MicroClusters(None, np.ones(3), DESIGN.coreset.anchors.points, np.ones(4))
NAMED = sr.sketch_design(dict.fromkeys("abc", (-1, 1)), n_frequencies=8)
TABLE = Block(Table(dict(zip("abc", ROWS.X.T, strict=True))))
LAWFUL = [
    (ClippedTotals(PUBLIC.encoding, PUBLIC.design.map, impute=True), ROWS, 0),
    (
        LinkSums(SpectralDesign(DESIGN.coreset.anchors, NEXT, 0.1 + 0 * NEXT, False, 1.0)),
        ROWS,
        1e-10,
    ),
    (PhasorSums(DESIGN.map), ROWS, 1e-4),
    (PhasorSums(COSINE.map), ROWS, 1e-4),
    (PhasorSums(dataclasses.replace(DESIGN.map, micro=MICRO)), ROWS, 1e-4),
    (NearestRows(NAMED._setup.encoding, "raise", DESIGN.coreset.anchors, 2, ("b",)), TABLE, 1e-10),
    (Bidding(DESIGN.coreset.anchors, np.full(4, 0.5), N), ROWS, 1e-10),
    (LloydStep(DESIGN.coreset.anchors), ROWS, 1e-10),
    (CoresetSample(dataclasses.replace(DESIGN.coreset, size=20)), ROWS, 1e-10),
    (
        ClusterSums(dataclasses.replace(DESIGN.coreset, size=20, limits=np.full(4, 2.0))),
        ROWS,
        1e-10,
    ),
    (RowSum(lambda X: X[:, 0], Footprint(8, 0, 0.0)), ROWS, 1e-10),
]

"""How many rows' features an operation holds at once. The memory plans count on these."""

import numpy as np

# The processor sums this many rows in the working precision before it adds them to a float64 total.
SUMMED_ROWS = 16384
# Enough for two efficient thin products, few enough to stay in cache between them.
PRODUCT_ROWS = 192
# Enough for an efficient gemm, and to pay for adding its result to the total.
GEMM_ROWS = 512
# Columns are handled this many at a time, so that wide data needs no second whole matrix.
PANEL = 256
# Wide rows come fewer at a time, as each tile makes a scaled copy of its inputs.
_TILE_INPUTS, _FEWEST_ROWS = 2**21, 128
# Fewer centres are not worth grouping.
FEWEST_GROUPED = 200
# Values of float32 in one search. Groups want many rows each; otherwise the cache is better.
GROUPED_VALUES, PLAIN_VALUES = 2**22, 2**17
# Hartigan's rule takes one row at a time. For all at once, no row may count for more of a cluster.
MOST_SHARE = 1 / 12
POWER_STEPS = 2  # towards a cluster's longest axis

# A GPU holds features of this many bytes at a time, and with their temporaries this many.
DEVICE_TILE_BYTES = 2**26
DEVICE_SCRATCH_BYTES = 5 * DEVICE_TILE_BYTES
# Rows in one call to a GPU: enough to hide the launches, and the download of the sums.
DEVICE_BATCH_ROWS = 2**18


def gram_rows(n_columns: int) -> int:
    """Enough for syrk's full rate, few enough for the tile to stay in the L3 cache."""
    return int(np.clip(_TILE_INPUTS // n_columns, _FEWEST_ROWS, 2 * GEMM_ROWS))


def cross_rows(n_columns: int) -> int:
    return min(GEMM_ROWS, gram_rows(n_columns))


def search_bytes(n_centers: int) -> int:
    """Beside copies of the centres, and of the rows in doubt."""
    return 8 * (GROUPED_VALUES if n_centers >= FEWEST_GROUPED else 2 * PLAIN_VALUES)

"""--patterns: a model's centres or components, in the data's own columns or on its grid."""

from typing import Any

import numpy as np

from streamrff.cli.writing import ending, write_columns
from streamrff.inputs.files import File


def write_patterns(file: File, patterns: Any) -> None:
    """NetCDF and Zarr hold a field as maps. CSV and Parquet hold it with a row for each value."""
    import pandas as pd
    import xarray as xr

    from streamrff.cli.fields import write_dataset

    if isinstance(patterns, np.ndarray):
        patterns = pd.DataFrame(patterns).add_prefix("column_").rename_axis("pattern")
    if isinstance(patterns, xr.DataArray):
        patterns = patterns.to_dataset(name=patterns.name or "pattern")
    is_table = isinstance(patterns, pd.DataFrame)
    if ending(file) in ("nc", "zarr"):
        if is_table:
            patterns = xr.DataArray(patterns.rename_axis(columns="column")).to_dataset(
                name="pattern"
            )
        write_dataset(file, patterns)
        return
    table = patterns if is_table else patterns.to_dataframe()
    table = table.reset_index([name for name in table.index.names if name not in table.columns])
    write_columns(file, iter([{str(name): values.to_numpy() for name, values in table.items()}]))

"""Labelled data: NetCDF, Zarr groups and xarray, with a column for each cell."""

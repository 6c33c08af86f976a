"""Runs statistics over rows, on threads or on a cluster. Private; the only importer of Dask."""

"""Compiled inner loops. The only importer of numba."""

"""Saved files: the store, atomic writes, and the readers of earlier formats."""

"""The mathematics: NumPy in, NumPy out. Private; knows nothing of Dask, files or scikit-learn."""

"""Arrays as blocks of rows: Zarr, ``.npy``, sparse matrices and tensors."""

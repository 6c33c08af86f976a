"""One folder for each method. NumPy in, NumPy out, and no method imports another."""

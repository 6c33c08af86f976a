"""k-means and Gaussian mixtures, from a sketch and a sample."""

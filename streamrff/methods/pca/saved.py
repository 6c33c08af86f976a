"""The saved form of kernel PCA. These names are the format: see docs/format.md."""

from streamrff.core.saved import add
from streamrff.methods.pca import cross, design, eigen, exact

add("pca-design", design.PcaDesign, "kernel features orientation check inverse float32")
add("pca-check", exact.FeatureCheck, "n_rows variance_errors lost kurtosis")
add("cross-scatter", cross.CrossScatter, "weight mean products")
add("pca-components", eigen.Components, "variances axes mean total_variance float32_limited")
add("pca-solution", eigen.PcaSolution, "components patterns whitened precision")

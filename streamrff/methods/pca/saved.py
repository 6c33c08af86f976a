"""The saved form of kernel PCA. These names are the format: see docs/format.md."""

from streamrff.core.saved import add
from streamrff.methods.pca import components, cross, design, exact, low_rank, products, subspace

add(
    "pca-design",
    design.PcaDesign,
    "kernel features orientation check inverse float32",
    subspace=None,
    full=False,
    rank=0,
)
add("pca-factor", low_rank.Factor, "weight mean parts n_features rank trace lost")
add("pca-subspace", subspace.Subspace, "vectors variances echoes total_variance")
add("pca-products", products.Products, "weight mean mean_scores products trace noise scatter")
add("pca-check", exact.FeatureCheck, "n_rows variance_errors lost kurtosis")
add("cross-scatter", cross.CrossScatter, "weight mean products")
add("pca-components", components.Components, "variances axes mean total_variance float32_limited")
add(
    "pca-solution",
    components.PcaSolution,
    "components patterns whitened precision",
    solver="direct",
)

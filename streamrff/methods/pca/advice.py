"""Whether a kernel PCA would gain from more features or more rows, in plain words."""

import math

import numpy as np

from streamrff.methods.pca.components import Components
from streamrff.methods.pca.exact import GOOD_ENOUGH, FeatureCheck

# With less of the variance than this in the first component, the kernel tells no rows together.
_FLAT_SHARE = 0.02
# Fewer rows than this cannot show how well the features work.
_LEAST_ROWS = 10


def advise(
    components: Components, check: FeatureCheck, n_features: int, effective_rows: float
) -> str:
    variances = components.variances[components.variances > 0]
    if not len(variances):
        return "The rows do not vary, so neither more features nor more such rows would help."
    k, share = len(variances), variances / components.total_variance
    features, rows = check.feature_error(k), check.row_error(k, effective_rows)
    lines = [f"The {k} components hold {share.sum():.1%} of the variance in feature space."]
    if k == 1:
        lines = [f"The component holds {share.sum():.1%} of the variance in feature space."]
    if check.n_rows < _LEAST_ROWS or not len(check.lost):
        return "\n".join(
            [*lines, "More rows would help: the pilot had too few distinct ones to judge features."]
        )

    which = f"the first {len(check.lost)} components" if k > len(check.lost) else "the components"
    measured = (
        f"with {n_features:,}, {which} are within {features:.1%} of exact kernel PCA's "
        f"on {check.n_rows:,} pilot rows"
    )
    if features <= GOOD_ENOUGH:
        lines.append(f"More features would not help much: {measured}.")
    else:
        enough = 2 ** math.ceil(math.log2(n_features * (features / GOOD_ENOUGH) ** 2))
        lines.append(
            f"More features would help: {measured}. Up to {enough:,} may be needed for "
            f"{GOOD_ENOUGH:.0%}."
        )
    verdict = "would not help much" if rows <= GOOD_ENOUGH else "would help"
    lines.append(
        f"More rows {verdict}: if the {effective_rows:,.0f} rows are independent, each variance "
        f"has a standard error of {rows:.1%} or less."
    )

    # The rule of North et al.: a gap within the error leaves the two free to rotate.
    close = np.flatnonzero(-np.diff(variances) < math.hypot(features, rows) * variances[:-1])
    if len(close):
        pairs = ", ".join(f"{j} and {j + 1}" for j in close[:3]) + (", ..." * (len(close) > 3))
        lines.append(f"These components are too close in variance to be read apart: {pairs}.")
    if share[0] < _FLAT_SHARE:
        lines.append(
            "The spectrum is nearly flat. If the rows have structure, widen the bandwidth."
        )
    return "\n".join(lines)

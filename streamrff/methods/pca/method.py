"""Kernel PCA: its settings, its pass and its solve."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.checks import check_choice, count_or_none
from streamrff.core.samplers import as_kernel, check_n_features, check_sampling
from streamrff.methods.method import Extent, Method, Solving, Statistics
from streamrff.methods.pca import eigen, saved  # noqa: F401
from streamrff.methods.pca.design import PcaDesign, PcaSettings, design_pca


@dataclass(frozen=True)
class Pca(Method):
    n_components: Any
    kernel: Any
    nu: float
    bandwidth: Any
    n_features: int | str
    sampling: str
    precision: str
    standardize: bool
    whiten: bool
    fit_inverse_transform: bool

    def __post_init__(self) -> None:
        check_n_features(self.n_features, auto=True)
        as_kernel(self.kernel, self.bandwidth, self.nu)
        _count_or_share(self.n_components)
        check_sampling(self.sampling)
        check_choice("precision", self.precision, ("auto", "float32", "float64"))
        for name in ("standardize", "whiten", "fit_inverse_transform"):
            check_choice(name, getattr(self, name), (True, False))

    def design(self, pilot: Pilot, rng: np.random.Generator) -> PcaDesign:
        settings = PcaSettings(
            as_kernel(self.kernel, self.bandwidth, self.nu, pilot.names),
            _count_or_share(self.n_components),
            count_or_none(self.n_features),
            self.sampling,
            bool(self.standardize),
            bool(self.fit_inverse_transform),
        )
        return self.borrow(design_pca(settings, pilot, rng, pilot.column_weights))

    def borrow(self, design: PcaDesign) -> PcaDesign:
        if self.fit_inverse_transform and not design.inverse:
            raise ValueError("fit_inverse_transform=True needs a like= model that has it too.")
        self._wanted(design)
        return design

    def statistics(self, design: PcaDesign, extent: Extent) -> Statistics:
        automatic = "float32" if design.float32 and extent.repeatable else "float64"
        return design.statistics(automatic if self.precision == "auto" else self.precision)

    def solve(self, solving: Solving) -> eigen.PcaSolution:
        design, moments, wanted = (
            solving.design,
            solving.summary.moments,
            self._wanted(solving.design),
        )
        divisor = moments.degrees_of_freedom
        if not divisor > 1e-14 * moments.weight:
            raise ValueError(
                "Kernel PCA needs at least 2 rows that carry weight, and X has 1 sample that does."
            )

        def solve() -> eigen.Components:
            return solving.place(
                eigen.solve_components,
                *(solving.summary.values["scatter"], divisor, wanted, design.orientation),
                memory=eigen.solve_memory(design.features.n_features, wanted),
            )

        found = solve()
        if found.float32_limited and self.precision == "auto" and solving.repeatable:
            solving.gather_again(design.statistics("float64"))
            found = solve()
        solving.notes += map(UserWarning, _weaknesses(found))
        values = solving.summary.values
        return eigen.PcaSolution(
            found,
            eigen.column_patterns(values["cross"], divisor, found) if design.inverse else None,
            bool(self.whiten),
            "float32" if values["scatter"].noise else "float64",
        )

    def _wanted(self, design: PcaDesign) -> int | float | None:
        wanted, most = _count_or_share(self.n_components), design.features.n_features
        if wanted is not None and wanted > most:
            raise ValueError(
                f"n_components={wanted} is more than the {most} features. Ask for fewer "
                "components, or raise n_features."
            )
        return wanted


def _count_or_share(value: Any) -> int | float | None:
    if value is None:
        return None
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1:
        return int(value)
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise ValueError(
        "n_components must be a whole number from 1, a share of the variance between 0 and 1, "
        f"or None for all; got {value!r}."
    )


def _weaknesses(found: eigen.Components) -> list[str]:
    if found.float32_limited:
        return [
            "The weakest components are near float32's rounding, and may be wrong. Fit again with "
            "precision='float64', or ask for fewer."
        ]
    if (varying := np.count_nonzero(found.variances)) < len(found.variances):
        return [
            f"The rows vary in only {varying} of the {len(found.variances)} components. The others "
            "have variances and scores of 0."
        ]
    return []

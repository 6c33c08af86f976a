"""The settings of kernel ridge, checked."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from streamrff.backends.network import PANEL
from streamrff.core.blocks import Block, Pilot
from streamrff.core.checks import check_choice
from streamrff.core.kernels import Kernel
from streamrff.core.samplers import SAMPLINGS, as_kernel, check_n_features, check_sampling
from streamrff.core.scaling import weighted_quantiles
from streamrff.core.targets import Target
from streamrff.methods.method import Method
from streamrff.methods.ridge.classes import ClassCoding
from streamrff.methods.ridge.losses import LOSSES, Loss, Quantile, Tweedie


@dataclass(frozen=True)
class RidgeSettings(Method):
    target: ClassVar[str] = "numbers"
    losses: ClassVar[tuple[str, ...]] = tuple(n for n in LOSSES if not LOSSES[n].is_for_classes)

    kernel: Any
    nu: float
    bandwidth: Any
    alpha: Any
    n_features: int | str
    sampling: str
    solver: str
    precision: str
    tol: float | None
    standardize: bool
    fit_intercept: bool
    loss: str
    power: Any = field(default=1.5, kw_only=True)
    quantiles: Any = field(default=0.5, kw_only=True)

    def __post_init__(self) -> None:
        as_kernel(self.kernel, self.bandwidth, self.nu)
        check_sampling(self.sampling, (*SAMPLINGS, "grid"))
        check_n_features(self.n_features, auto=True)
        self.alphas()
        check_choice("solver", self.solver, ("auto", "direct", "newton", "cg"))
        check_choice("loss", self.loss, self.losses)
        is_grid = self.sampling == "grid"
        if not self.kernel_loss.is_quadratic and (is_grid or self.solver in ("direct", "cg")):
            other = "sampling='grid'" if is_grid else f"solver={self.solver!r}"
            raise ValueError(
                f"loss={self.loss!r} is minimised by Newton steps, which {other} does not take. "
                "Leave that setting out, or use loss='squared'."
            )
        if self.solver == "newton" and is_grid:
            raise ValueError("sampling='grid' has a solver of its own. Use solver='auto'.")
        check_choice("precision", self.precision, ("auto", "float32", "float64"))
        check_choice("standardize", self.standardize, (True, False))
        check_choice("fit_intercept", self.fit_intercept, (True, False))
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and 0 < self.tol < 1):
            raise ValueError(f"tol must be None or a number between 0 and 1; got {self.tol!r}.")

    @property
    def kernel_loss(self) -> Loss:
        """The loss on a given or tuned kernel."""
        if self.loss == "tweedie":
            if not (isinstance(self.power, numbers.Real) and 1 <= float(self.power) <= 2):
                raise ValueError(
                    f"power must be from 1 (Poisson) to 2 (gamma); got {self.power!r}."
                )
            return Tweedie(float(self.power))
        if self.loss == "quantile":
            levels = np.atleast_1d(self.quantiles)
            is_list = levels.dtype.kind == "f" and levels.ndim == 1 and 0 < len(levels) <= PANEL
            if not (is_list and (np.diff(levels, prepend=0, append=1) > 0).all()):
                raise ValueError(
                    f"quantiles must be up to {PANEL} rising numbers between 0 and 1, such as "
                    f"[0.1, 0.5, 0.9]; got {self.quantiles!r}."
                )
            return Quantile(quantiles=tuple(levels.tolist()))
        return LOSSES["squared" if self.loss == "auto" else self.loss]

    def outputs_for(self, target: Target) -> Target:
        if not isinstance(loss := self.kernel_loss, Quantile):
            return target
        if target.count != 1:
            raise ValueError(
                f"loss='quantile' takes one target, and y has {target.count}. Fit a model for each."
            )
        return replace(target, repeats=loss.quantiles, flat=not np.ndim(self.quantiles))

    @property
    def tunes_kernel(self) -> bool:
        return isinstance(self.bandwidth, str)

    @property
    def network_loss(self) -> Loss:
        return LOSSES["logistic"] if self.loss == "auto" else self.kernel_loss

    @property
    def learns(self) -> bool:
        """Whether features may be learnt: no setting asks for a certain kernel or penalty."""
        chosen = self.kernel, self.bandwidth, self.alpha, self.sampling
        free = all(isinstance(value, str) and value == "auto" for value in chosen)
        return free and self.fit_intercept and self.solver != "cg" and self.precision != "float64"

    def alphas(self, n_targets: int | None = None) -> np.ndarray | None:
        """The penalty of each target, or None if it is to be chosen."""
        if isinstance(self.alpha, str) and self.alpha == "auto":
            return None
        alpha = np.asarray(self.alpha)
        numeric = alpha.dtype.kind in "iuf" and alpha.ndim <= 1 and alpha.size > 0
        if not (numeric and (np.isfinite(alpha) & (alpha >= 0)).all()):
            raise ValueError(
                f"alpha must be 'auto', a number of 0 or more, or one for each target; "
                f"got {self.alpha!r}."
            )
        if n_targets is not None and alpha.size not in (1, n_targets):
            raise ValueError(f"alpha has {alpha.size} values, but there are {n_targets} targets.")
        return np.broadcast_to(alpha, n_targets or alpha.shape).astype(np.float64)

    def coded(self, pilot: Pilot) -> tuple[Pilot, ClassCoding | None]:
        """The pilot with the targets and weights that the pass will give it; and how it will."""
        self.kernel_loss.check(Block(pilot.X, pilot.y, position=pilot.position))
        if self.kernel_loss.is_robust:  # a kernel is tuned by squared errors
            low, high = weighted_quantiles(pilot.y, pilot.weight, [0.03, 0.97])
            pilot = replace(pilot, y=np.where(low < high, pilot.y.clip(low, high), pilot.y))
        return pilot, None

    @property
    def penalty(self) -> float | None:
        """The least alpha that was given, if it is on a squared loss's scale."""
        alphas = self.alphas()
        return None if alphas is None or self.kernel_loss.is_log else float(alphas.min())

    def kernel_for(self, pilot: Pilot) -> Kernel:
        return as_kernel(self.kernel, self.bandwidth, self.nu, pilot.names)

"""Kernel PCA: its settings, its pass and its solve."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from streamrff.core.bandwidth import with_median_bandwidth
from streamrff.core.blocks import Pilot
from streamrff.core.checks import check_choice, count_or_none
from streamrff.core.kernels import Linear
from streamrff.core.maps.fourier import FourierMap
from streamrff.core.notices import NotConvergedWarning
from streamrff.core.samplers import as_kernel, check_n_features, check_sampling, draw_features
from streamrff.core.scaling import Scaling, fit_scaling
from streamrff.core.statistics.arithmetic import require_scatter, without
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.core.statistics.scatter import FeatureCovariance, most_features, require_gram_fits
from streamrff.core.statistics.summary import Joint
from streamrff.methods.method import Extent, Method, SolveContext, Statistics
from streamrff.methods.pca import components, saved, subspace  # noqa: F401
from streamrff.methods.pca.design import PcaDesign, fits
from streamrff.methods.pca.exact import choose_features, exact_sample, orientation
from streamrff.methods.pca.frequencies import WIDE, principal_features
from streamrff.methods.pca.low_rank import AxisProducts
from streamrff.methods.sample import LargeSample

# The sample is sized before n_features="auto" is resolved, as if for so many.
_USUAL_FEATURES = 2048
# With fewer rows and fewer values than these, float32 saves no time or memory worth having.
_FLOAT32_ROWS, _FLOAT32_VALUES = 4096, 2**22
# Where rows cannot be read again, a variance may be as far out as the features themselves put it.
_HARMLESS_DOUBT = 0.02
# A factor that must drop directions keeps so many. A task holds copies of twice that many rows.
_USUAL_RANK, _FACTOR_COPIES, _MOST_STEPS = 128, 10, 5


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
    fit_inverse_transform: bool | str
    solver: str = "auto"

    def __post_init__(self) -> None:
        check_n_features(self.n_features, auto=True)
        as_kernel(self.kernel, self.bandwidth, self.nu)
        _count_or_share(self.n_components)
        check_sampling(self.sampling)
        check_choice("precision", self.precision, ("auto", "float32", "float64"))
        for name in ("standardize", "whiten"):
            check_choice(name, getattr(self, name), (True, False))
        check_choice("fit_inverse_transform", self.fit_inverse_transform, ("auto", True, False))
        check_choice("solver", self.solver, ("auto", "direct", "subspace"))
        if self.solver == "subspace" and self.n_components is None:
            raise ValueError(
                "solver='subspace' finds the leading components, and n_components=None asks for "
                "all. Give a count or a share, or use solver='direct'."
            )

    @property
    def tunes_kernel(self) -> bool:
        return isinstance(self.bandwidth, str)

    def design(self, pilot: Pilot, rng: np.random.Generator) -> PcaDesign:
        size, d = count_or_none(self.n_features), pilot.X.shape[1]
        require_gram_fits(size or 0, pilot.memory)
        scaling, inverse = _scaling(pilot, bool(self.standardize)), self._needs_inverse
        kernel = as_kernel(self.kernel, self.bandwidth, self.nu, pilot.names)
        kernel = with_median_bandwidth(kernel, pilot, scaling)
        exact = exact_sample(pilot, kernel, scaling)

        def draw(size: int) -> FourierMap:
            if self.sampling == "auto" or all(isinstance(term, Linear) for term in kernel.parts):
                return principal_features(kernel, scaling, size, rng, pilot)
            return draw_features(kernel, scaling, size, self.sampling, rng, pilot=pilot)

        wanted, has_room = (
            _count_or_share(self.n_components) or 1.0,
            partial(fits, pilot.memory, d, inverse),
        )
        if size is None:
            features, check = choose_features(exact, wanted, draw, has_room)
        else:
            check = exact.check(features := draw(size))
        is_large = pilot.n_rows >= min(_FLOAT32_ROWS, _FLOAT32_VALUES / d)
        turn, size = orientation(pilot, kernel, features, exact), features.n_features
        float32 = is_large and exact.suits_float32(wanted)
        rank = self._rank(pilot, features)
        is_light = rank or (d <= WIDE and fits(pilot.memory, d, True, size))
        inverse = inverse or bool(self.fit_inverse_transform and is_light)
        # A copy, without the working copies of the frequencies that the checks have cached.
        design = PcaDesign(kernel, replace(features), turn, check, inverse, float32, rank=rank)
        self._wanted(design)
        most = self._most_axes(Extent(pilot.repeatable, pilot.n_rows), size, d)
        if most and not rank and (self.solver == "subspace" or has_room(size, most)):
            return replace(design, subspace=subspace.Subspace.blank(most, size))
        return design

    @property
    def _needs_inverse(self) -> bool:
        return self.fit_inverse_transform not in ("auto", False)

    def _rank(self, pilot: Pilot, features: FourierMap) -> int:
        """That of a factor, for wide rows that are few or have too many features; or else 0."""
        d, size, wanted = (
            features.n_columns,
            features.n_features,
            _count_or_share(self.n_components),
        )
        is_square = size <= most_features(pilot.memory)
        if d <= WIDE or self.solver == "subspace" or (is_square and 2 * pilot.n_rows > size):
            return 0
        if is_square and size < d:
            return size
        room = max(8, min(size, pilot.memory // (_FACTOR_COPIES * 8 * (size + d))))
        enough = max(_USUAL_RANK, 4 * wanted) if isinstance(wanted, int) else room
        return room if pilot.n_rows <= room else min(room, enough)

    def passes(self, design: PcaDesign) -> int:
        return 1 + bool(
            self.fit_inverse_transform
            and not design.inverse
            and design.gains is None
            and design.features.n_columns > WIDE
        )

    def sample_rows(self, extent: Extent, n_columns: int) -> int:
        size = count_or_none(self.n_features) or _USUAL_FEATURES
        used = self._most_axes(extent, size, n_columns)
        return subspace.sample_size(extent.n_rows, size) if used else 0

    def start(self, design: PcaDesign, sample: LargeSample) -> PcaDesign:
        if design.subspace is None:
            return design
        features, most = design.features, design.subspace.n_axes
        covariance = FeatureCovariance(features, self._precision(design, repeatable=True))
        both = Joint((covariance, ColumnMoments(features.n_columns)))
        count = subspace.sample_size(sample.n_rows, features.n_features)
        scatter, moments = sample.reduce(both, count).parts
        started, will_do = sample.workers.place(
            subspace.start_subspace,
            *(scatter, moments.effective_rows, self._wanted(design), most, sample.seed),
            memory=components.solve_memory(features.n_features, most + 1),
        )
        return replace(design, subspace=started if will_do or self.solver == "subspace" else None)

    def borrow(self, design: PcaDesign) -> PcaDesign:
        if self._needs_inverse and not design.inverse:
            raise ValueError("fit_inverse_transform=True needs a like= model that has it too.")
        wanted, start = self._wanted(design), design.subspace
        if self.solver == "subspace" and start is None:
            raise ValueError(
                "solver='subspace' needs a like= model that has starting axes, and this one was "
                "fitted directly. Use solver='auto'."
            )
        if start is None or start.serves(wanted):
            return design
        if self.solver != "subspace":
            return replace(design, full=True)
        if isinstance(wanted, int) and wanted > start.n_axes:
            raise ValueError(
                f"n_components={wanted} is more than the {start.n_axes} starting axes of the "
                "like= model. Use solver='auto', which then gathers the full covariance."
            )
        return design

    def statistics(self, design: PcaDesign, extent: Extent) -> Statistics:
        precision = self._precision(design, repeatable=extent.repeatable)
        n_rows = extent.n_rows and extent.n_before + extent.n_rows
        return design.statistics(precision, full=self._needs_full(design, extent), n_rows=n_rows)

    def solve(self, context: SolveContext) -> components.PcaSolution:
        moments = context.summary.moments
        divisor = moments.degrees_of_freedom
        if not divisor > 1e-14 * moments.weight:
            raise ValueError(
                "Kernel PCA needs at least 2 rows that carry weight, and X has 1 sample that does."
            )
        if context.design.rank:
            return self._from_factor(context, divisor)
        found, doubt, solver = self._components(context, divisor)
        for _ in range(2 if context.repeatable else 0):  # the axes may fail, and so may float32
            limited = found is not None and found.float32_limited and self.precision == "auto"
            if doubt > subspace.TOLERANCE:
                context.design = replace(context.design, full=True)  # for later batches too
            elif not limited:
                break
            precision = "float32" if _sums(context).noise and not limited else "float64"
            full = solver == "direct" or context.design.full
            context.gather_again(context.design.statistics(precision, full=full))
            found, doubt, solver = self._components(context, divisor)
        if found is None:
            raise ValueError(
                f"n_components={self.n_components} needs more than the "
                f"{context.design.subspace.n_axes} axes that these rows were summed along. Ask for "
                "fewer, or fit every part again with solver='direct'."
            )
        context.notes += self._verdict(found, doubt)
        return components.PcaSolution(
            found,
            self._patterns(context, divisor, found),
            bool(self.whiten),
            "float32" if _sums(context).noise else "float64",
            solver,
        )

    def _from_factor(self, context: SolveContext, divisor: float) -> components.PcaSolution:
        design, factor = context.design, context.summary.values["factor"].reduced()
        rest = divisor, self._wanted(design), design.orientation
        found, memory = factor.components(*rest), 3 * factor.parts[0].nbytes
        doubt = factor.lost and factor.lost / divisor / found.variances[-1]
        for _ in range(_MOST_STEPS if context.repeatable else 0):
            if doubt <= subspace.TOLERANCE:
                break
            products = context.run_pass(AxisProducts(design.features, factor.axes, factor.mean))
            factor, before = context.place(factor.stepped, products, memory=memory), found.variances
            found = factor.components(*rest)
            doubt = np.abs(found.variances / before[: len(found.variances)] - 1).max()
        if doubt > _HARMLESS_DOUBT:
            raise ValueError(
                f"Only {factor.rank} directions of rows this wide are kept, so a variance may be "
                f"up to {doubt:.1%} too low. Call fit with all the rows, or ask for fewer."
            )
        context.summary = replace(context.summary, values={"factor": factor})
        context.notes += self._verdict(found, 0.0)
        patterns = self._patterns(context, divisor, found)
        return components.PcaSolution(found, patterns, bool(self.whiten), "float64")

    def _patterns(
        self, context: SolveContext, divisor: float, found: components.Components
    ) -> np.ndarray | None:
        """Components x columns: the covariance of each column with each score of unit variance.

        Scores are uncorrelated, so these are also the least-squares coefficients on any subset.
        """
        design, values, features = context.design, context.summary.values, context.design.features
        basis, size = found.axes * found.inverse_deviations / divisor, features.n_features
        if (gains := design.gains) is not None:
            return (found.axes[-len(gains) :] * np.sqrt(found.variances)).T * (
                features.scaling.scale / gains
            )
        if design.inverse and design.rank:
            F = values["factor"].parts[0]
            return (F[:, :size] @ basis).T @ F[:, size:]
        if design.inverse:
            return (values["cross"].products @ basis).T
        if self.passes(design) == 1 or not context.repeatable:
            return None
        mean = np.append(found.mean, context.summary.moments.mean)
        return context.run_pass(AxisProducts(features, basis.T, mean))[:, size:]

    def _verdict(self, found: components.Components, doubt: float) -> list[Warning]:
        """An approximation that the settings did not ask for is refused."""
        notes: list[Warning] = []
        if self.solver == "subspace" and doubt > subspace.TOLERANCE:
            notes.append(NotConvergedWarning(_unconverged(doubt)))
        elif doubt > _HARMLESS_DOUBT:
            raise ValueError(_unconverged(doubt))
        if found.float32_limited:
            weak = (
                "The weakest components are near float32's rounding, and may be wrong. Fit again "
                "with precision='float64', or ask for fewer."
            )
            if self.precision == "auto":
                raise ValueError(weak)
            notes.append(UserWarning(weak))
        elif (varying := np.count_nonzero(found.variances)) < len(found.variances):
            notes.append(
                UserWarning(
                    f"The rows vary in only {varying} of the {len(found.variances)} components. "
                    "The others have variances and scores of 0."
                )
            )
        return notes

    def _components(
        self, context: SolveContext, divisor: float
    ) -> tuple[components.Components | None, float, str]:
        """Also the share by which their variances are in doubt, and the solver that found them."""
        design, sums = context.design, _sums(context)
        wanted = self._wanted(design)
        rest = divisor, wanted, design.orientation
        scatter = sums if design.subspace is None else sums.scatter
        if scatter is None:
            memory = 16 * sums.products.nbytes
            step = context.place(
                subspace.nystroem_step, sums, design.subspace, *rest, memory=memory
            )
            return step[0], step[1], "subspace"
        memory = components.solve_memory(design.features.n_features, wanted)
        return (
            context.place(components.solve_components, scatter, *rest, memory=memory),
            0.0,
            "direct",
        )

    def _most_axes(self, extent: Extent, size: int, n_columns: int) -> int:
        """That the subspace solver may use; 0 where the direct one is to be used."""
        wanted = _count_or_share(self.n_components)
        if self.solver == "direct" or wanted is None:
            return 0
        if self.solver == "subspace":
            return subspace.most_axes(wanted, size)
        # A stream's first rows say little of the rest, and a bad step could not be mended.
        if not extent.repeatable or (extent.n_rows and subspace.is_cheap(extent.n_rows, size)):
            return 0
        return subspace.most_axes(
            wanted, size, n_columns * (2 if self.fit_inverse_transform else 1)
        )

    def _needs_full(self, design: PcaDesign, extent: Extent) -> bool:
        if design.subspace is None or design.full or self.solver == "direct":
            return True
        if self.solver == "subspace" or extent.n_rows is None:
            return False
        # A few rows under borrowed axes would fail the safeguard by their own sampling noise.
        return subspace.is_cheap(extent.n_before + extent.n_rows, design.features.n_features)

    def _precision(self, design: PcaDesign, *, repeatable: bool) -> str:
        automatic = "float32" if design.float32 and repeatable else "float64"
        return automatic if self.precision == "auto" else self.precision

    def _wanted(self, design: PcaDesign) -> int | float | None:
        wanted, most = _count_or_share(self.n_components), design.features.n_features
        if wanted is not None and wanted > most:
            raise ValueError(
                f"n_components={wanted} is more than the {most} features. Ask for fewer "
                "components, or raise n_features."
            )
        return wanted


def pca_without(whole: dict[str, Any], part: dict[str, Any]) -> dict[str, Any]:
    """The sums of the rows that are left. Refuses what no rows could have."""
    rest = {name: without(value, part[name]) for name, value in whole.items()}
    if "factor" in rest:
        return rest
    before, after = (sums.get("scatter") or sums["products"].scatter for sums in (whole, rest))
    if after is not None:
        require_scatter(after, before)
    return rest


def _scaling(pilot: Pilot, standardize: bool) -> Scaling:
    own = fit_scaling(pilot.X, pilot.weight, standardize=standardize, indicators=pilot.indicators)
    if (weights := pilot.column_weights) is None:
        return own
    ignored = np.full(len(weights), 1e300)  # for a weight of 0: the kernels assume finite numbers
    return Scaling(own.center, np.divide(own.scale, weights, out=ignored, where=weights > 0))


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


def _sums(context: SolveContext) -> Any:
    return context.summary.values["scatter" if context.design.subspace is None else "products"]


def _unconverged(doubt: float) -> str:
    harm = f"a variance may be up to {doubt:.1%} too low" if doubt < 1 else "some may be missing"
    return (
        "The subspace solver's starting axes do not suit these rows, which cannot be read again. "
        f"The components would be approximate: {harm}. Call fit on all the rows, or use "
        "solver='direct' for every part."
    )

"""Sketches as values: add, subtract, fade, compare, save."""

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.notices import warn
from streamrff.core.redaction import FEWEST_ROWS, rounded_outwards
from streamrff.core.saved import fingerprint
from streamrff.methods.cluster.private.mechanism import Budget
from streamrff.methods.cluster.private.noise_correction import without_added_noise
from streamrff.methods.cluster.private.noised import NoisedSums
from streamrff.methods.cluster.sketch_map import MIXED_PRIVACY, RowSketch
from streamrff.models import ledger
from streamrff.models.history import History
from streamrff.models.redaction import stored_setup
from streamrff.models.reports import sketch_html
from streamrff.models.saved import SavedSketch
from streamrff.models.state import Setup
from streamrff.storage.store import Path, Store


class Sketch:
    """The mean of exp(i w.x) over some rows, at fixed frequencies w, with the columns' moments.

    Make one with ``streamrff.sketch``. It is immutable, and its size does not depend on the number
    of rows. Sketches made ``like=`` each other add and subtract. Adding one twice is refused, as is
    taking from a sum one that is not in it.

    It stores no row, but only one made with ``epsilon`` hides them: an outlying row can be decoded
    from a plain sketch.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> monday = sr.sketch(X[:300], max_clusters=2)
    >>> (monday + sr.sketch(X[300:], like=monday)).n_samples
    500

    References
    ----------
    Gribonval, Blanchard, Keriven and Traonmilin (2021), Statistical learning guarantees for
    compressive clustering and compressive mixture modeling.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a sketch is a sketch

    def __init__(
        self, setup: Setup, rows: RowSketch | NoisedSums, history: History | None = None
    ) -> None:
        if isinstance(rows, NoisedSums):
            rows = RowSketch.from_noised(setup.design.map, rows)
        self._setup, self._rows = setup, rows
        self._history = ledger.with_terms(history, rows)

    @property
    def values(self) -> np.ndarray:
        """The weighted mean of exp(1j * X @ frequencies.T); of unit rows for the cosine metric."""
        center = self._rows.map.metric.scaling.center
        return self._filled().values * np.exp(1j * (self.frequencies @ center))

    @property
    def frequencies(self) -> np.ndarray:
        """One angular frequency in each row, in the data's units."""
        sketch_map = self._rows.map
        return sketch_map.lift(sketch_map.frequencies) / sketch_map.metric.scaling.scale

    @property
    def n_frequencies(self) -> int:
        return len(self._rows.sums)

    @property
    def n_samples(self) -> int:
        """In a private sketch this has noise, as have the weight, the mean and the variance."""
        return self._rows.moments.n_samples

    @property
    def total_weight(self) -> float:
        return self._rows.moments.weight

    @property
    def mean(self) -> np.ndarray:
        """Of each column."""
        return self._filled().moments.mean.copy()

    @property
    def variance(self) -> np.ndarray:
        return self._filled().moments.variance

    @property
    def epsilon(self) -> float | None:
        """The privacy budget, or None. That of a sum is the largest, which needs disjoint rows."""
        return self._budget.epsilon if self._budget else None

    @property
    def delta(self) -> float | None:
        return self._budget.delta if self._budget else None

    @property
    def noise_scale(self) -> float:
        """The deviation of the added noise, in the real or the imaginary part of ``values``."""
        return math.sqrt(self._rows.added_variance / 2)

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the encoded columns, where the input had names."""
        return self._setup.encoding.names

    @property
    def max_clusters(self) -> int:
        return self._rows.map.max_clusters

    @property
    def metric(self) -> str:
        return "cosine" if self._rows.map.metric.cosine else "euclidean"

    @property
    def standardize(self) -> bool:
        return self._rows.map.standardize

    def decay(self, factor: float) -> "Sketch":
        """The sketch with every row's weight multiplied by ``factor``; also ``factor * sketch``.

        ``total = total.decay(0.9) + today`` lets old data fade.
        """
        if not isinstance(factor, numbers.Real) or not 0 < factor < math.inf:
            raise ValueError(f"factor must be a positive, finite number; got {factor!r}.")
        squared = float(factor) * float(factor) * self._rows.moments.weight_squared
        if self.n_samples and not 0 < squared < math.inf:
            raise ValueError(f"factor={factor!r} takes the weights out of floating point's range.")
        return Sketch(
            self._setup, self._rows.times(float(factor)), self._history.scaled(float(factor))
        )

    def mmd(self, other: "Sketch", *, debias: bool = False) -> float:
        """The maximum mean discrepancy, for the kernel that the frequencies were drawn from.

        Independent samples of one distribution lie about sqrt(1 / n + 1 / n') apart.
        ``debias`` takes that sampling noise out. Noise for privacy is always taken out, and there
        is a warning if it could hide a difference.
        """
        first, second = self._filled(), self._matching(other)
        other._filled()
        square = float(np.mean(np.abs(first.values - second.values) ** 2))
        if first.noised or second.noised:
            square, doubt = without_added_noise(square, first, second)
            if square < doubt and doubt > first.noise + second.noise:
                warn(
                    f"The noise for privacy drowns this distance: any below {math.sqrt(doubt):.2g} "
                    "cannot be told from none. Sketch more rows at once, or raise epsilon."
                )
        for rows in (first, second) if debias else ():
            spread = float(np.mean(1 - np.abs(rows.values) ** 2)) + rows.added_variance
            square -= spread / max(rows.moments.effective_rows - 1, 1)
        return math.sqrt(max(square, 0.0))

    def save(self, path: Path, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write a Zarr group that ``streamrff.load`` opens. Replaces only our own files."""
        Store(path, storage_options).save("Sketch", SavedSketch(*self._stored()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Sketch, self._stored()

    def __copy__(self) -> "Sketch":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sketch":
        return self

    def __add__(self, other: "Sketch") -> "Sketch":
        if not isinstance(other, Sketch):
            return NotImplemented
        rows = self._rows + self._matching(other)
        return Sketch(self._setup, rows, self._history + other._history)

    def __radd__(self, other: Any) -> "Sketch":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __sub__(self, other: "Sketch") -> "Sketch":
        if not isinstance(other, Sketch):
            return NotImplemented
        part = self._matching(other)
        if not other.n_samples:
            return self
        if self.n_samples and bool(self._rows.noised) != bool(part.noised):
            raise ValueError(MIXED_PRIVACY)
        history, factor = ledger.without(self._history, other._history, other._rows.moments)
        return Sketch(self._setup, self._rows - part.times(factor), history)

    def __mul__(self, factor: float) -> "Sketch":
        return self.decay(factor) if isinstance(factor, numbers.Real) else NotImplemented

    __rmul__ = __mul__

    def __repr__(self) -> str:
        budget = f", epsilon={self.epsilon:g}, delta={self.delta:g}" if self.epsilon else ""
        return (
            f"Sketch(n_samples={self.n_samples}, n_columns={self._setup.encoding.n_columns}, "
            f"n_frequencies={self.n_frequencies}, max_clusters={self.max_clusters}{budget})"
        )

    def _repr_html_(self) -> str:
        return sketch_html(self)

    def _facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {}
        if self.epsilon is not None:
            facts = {"epsilon": self.epsilon, "delta": self.delta, "noise_scale": self.noise_scale}
        if self._rows.map.box is not None:  # for sites to compare
            facts["design"] = self._setup.fingerprint
        return facts | {"frequencies": self.n_frequencies, "max_clusters": self.max_clusters}

    @property
    def _budget(self) -> Budget | None:
        """That of the noise; or in a design, that which its sketches are to have."""
        if (noised := self._rows.noised) is not None:
            return Budget(noised.epsilon, noised.delta)
        return None if self.n_samples else self._setup.design.budget

    def _stored(self) -> tuple[Setup, RowSketch | NoisedSums, History | None]:
        """What may leave the process: no exact extremes, and no rare category's text."""
        setup, rows = self._setup, self._rows
        if rows.noised or not self.n_samples:
            implied = vars(ledger.with_terms(None, rows)) == vars(self._history)
            return setup, rows.noised or rows, None if implied else self._history
        if self.n_samples < FEWEST_ROWS:
            raise ValueError(
                f"This sketch has {self.n_samples} rows, and the sums of so few would give them "
                f"away. Add it to one with {FEWEST_ROWS} or more before saving or pickling it."
            )
        setup = stored_setup(setup, rows.moments)
        moments, coordinates = rounded_outwards(rows.moments), rounded_outwards(rows.coordinates)
        return setup, replace(rows, moments=moments, coordinates=coordinates), self._history

    def _filled(self) -> RowSketch:
        if not self.n_samples:
            raise ValueError(
                "This sketch is a design, and has no rows. Give it some with "
                "streamrff.sketch(X, like=design)."
            )
        return self._rows

    def _matching(self, other: Any) -> RowSketch:
        if not isinstance(other, Sketch):
            raise TypeError(f"Expected a Sketch, not a {type(other).__name__}.")
        if other._setup.fingerprint == self._setup.fingerprint:
            return other._rows
        # With all the settings given, the rows choose only the centre and what fills their gaps.
        columns = {fingerprint(_columns_of(sketch._setup)) for sketch in (self, other)}
        if len(columns) == 1 and (moved := other._rows.on(self._rows.map)) is not None:
            return moved
        raise ValueError(
            "These sketches have different frequencies or columns, so they cannot be "
            "combined. Make the second with streamrff.sketch(X, like=first), or both like= one "
            "streamrff.sketch_design."
        )


def _columns_of(setup: Setup) -> Any:
    encoding = setup.encoding
    return replace(encoding, fill=np.zeros(encoding.n_columns), options={}), setup.grid

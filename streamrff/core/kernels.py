"""Kernels: a formula, its spectral density, and sampling from that density.

By Bochner's theorem a stationary kernel is k(x - y) = variance * E[cos(w.(x - y))], with the
angular frequency w drawn from its spectral density p.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from streamrff.core.records import record

Array = NDArray[np.float64]
Bandwidth = float | tuple[float, ...] | Literal["auto"]
Columns = tuple[int | str, ...] | None

# Above this smoothness the Bessel function overflows, and its uniform expansion is exact to 1e-8.
LARGE_NU = 50.0


class Kernel:
    """A positive definite kernel. Kernels add with ``+`` and scale with ``*``."""

    @property
    def parts(self) -> tuple[Term, ...]:
        """The terms that add up to this kernel."""
        raise NotImplementedError

    def __call__(self, X: ArrayLike, Y: ArrayLike | None = None) -> Array:
        """The exact matrix k(X[i], Y[j]). Columns given by name need DataFrames."""
        left, right = _rows(X), _rows(X if Y is None else Y)
        if left.shape[1] != right.shape[1]:
            raise ValueError(f"X has {left.shape[1]} columns but Y has {right.shape[1]}.")
        total = np.zeros((len(left), len(right)))
        for term in self.parts:
            ours = term.indices(left.shape[1], getattr(X, "columns", None))
            theirs = term.indices(left.shape[1], getattr(Y, "columns", getattr(X, "columns", None)))
            own = (left, right) if term.columns is None else (left[:, ours], right[:, theirs])
            total += term.variance * term.matrix(*own)
        return total

    def __add__(self, other: Kernel) -> Kernel:
        if not isinstance(other, Kernel):
            return NotImplemented
        return Sum(self.parts + other.parts)

    def __mul__(self, factor: float) -> Kernel:
        if not isinstance(factor, Real):
            return NotImplemented
        return add([term.changed(variance=term.variance * factor) for term in self.parts])

    __rmul__ = __mul__

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())

    def _values(self: Any) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    @property
    def needs_bandwidth(self) -> bool:
        """Whether any term's bandwidth is still "auto"."""
        return any(isinstance(t, Stationary) and t.bandwidth == "auto" for t in self.parts)

    def with_bandwidth(self, bandwidth: Any) -> Kernel:
        """This kernel with `bandwidth` in every term that has "auto"."""
        return add([t.changed(bandwidth=bandwidth) if t.needs_bandwidth else t for t in self.parts])


class Term(Kernel):
    """One kernel of a sum: it sees some columns, and has a weight."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    columns: Columns
    variance: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", _checked_columns(self.columns))
        object.__setattr__(self, "variance", _positive("variance", self.variance))

    def __init_subclass__(cls) -> None:
        cls.__repr__ = Term.__repr__  # type: ignore[method-assign]  # or dataclass writes its own

    def __repr__(self) -> str:
        pairs = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        shown = (f"{k}={_brief(v)}" for k, v, default in pairs if v != default or k == "nu")
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def parts(self) -> tuple[Term, ...]:
        return (self,)

    def matrix(self, X: Array, Y: Array) -> Array:
        """The kernel at unit variance, between rows already cut to this term's columns."""
        raise NotImplementedError

    def indices(self, n_columns: int, names: Sequence[Any] | None = None) -> NDArray[np.intp]:
        """The positions of this term's columns among `n_columns`, which `names` label."""
        if self.columns is None:
            return np.arange(n_columns)
        found = [_position(column, n_columns, names) for column in self.columns]
        if len(set(found)) < len(found):
            raise ValueError(f"columns={self.columns!r} names a column twice; list each once.")
        return np.array(found, dtype=np.intp)

    def changed(self, **settings: Any) -> Self:
        return replace(self, **settings)

    def located(self, n_columns: int, names: Sequence[Any] | None = None) -> Self:
        """This term with its columns as positions."""
        if self.columns is None:
            return self
        return self.changed(columns=tuple(self.indices(n_columns, names).tolist()))


class Stationary(Term):
    """A kernel of (x - y) / bandwidth. Subclasses describe it at bandwidth 1."""

    bandwidth: Bandwidth

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "bandwidth", checked_bandwidth(self.bandwidth))

    def profile(self, X: Array, Y: Array) -> Array:
        """The kernel matrix at bandwidth 1."""
        raise NotImplementedError

    def unit_log_density(self, W: Array) -> Array:
        """The log spectral density at bandwidth 1, for each row of W."""
        raise NotImplementedError

    def unit_quantiles(self, U: Array) -> Array:
        """Map uniform points of the (d + 1)-cube to d-dimensional frequencies at bandwidth 1."""
        raise NotImplementedError

    def bandwidths(self, n_columns: int) -> Array:
        """One bandwidth for each of this term's `n_columns` columns."""
        if self.bandwidth == "auto":
            raise ValueError(
                f"{type(self).__name__} has bandwidth='auto', which only a fit can choose; "
                "give a number, as in bandwidth=1.0."
            )
        if isinstance(self.bandwidth, tuple) and len(self.bandwidth) != n_columns:
            raise ValueError(
                f"bandwidth has {len(self.bandwidth)} values but the kernel sees {n_columns} "
                "columns; give one number, or one for each column."
            )
        return np.broadcast_to(np.asarray(self.bandwidth, dtype=np.float64), (n_columns,))

    def matrix(self, X: Array, Y: Array) -> Array:
        sigma = self.bandwidths(X.shape[1])
        return self.profile(X / sigma, Y / sigma)

    def log_density(self, frequencies: ArrayLike) -> Array:
        """The log of `density`."""
        W = _rows(frequencies)
        sigma = self.bandwidths(W.shape[1])
        return self.unit_log_density(W * sigma) + np.log(sigma).sum()

    def density(self, frequencies: ArrayLike) -> Array:
        """The spectral density p, which integrates to 1, at (m, d) angular frequencies."""
        return np.exp(self.log_density(frequencies))

    def quantiles(self, U: Array) -> Array:
        """Map uniform points of the (d + 1)-cube to d-dimensional draws from p."""
        inside = np.clip(U, 2.0**-53, 1 - 2.0**-53)
        return self.unit_quantiles(inside) / self.bandwidths(U.shape[1] - 1)

    def sample(self, n_frequencies: int, n_columns: int, rng: np.random.Generator) -> Array:
        """Independent draws from p, as (n_frequencies, n_columns) angular frequencies."""
        return self.quantiles(rng.random((n_frequencies, n_columns + 1)))


class Radial(Stationary):
    """A kernel of the Euclidean distance: p is a normal vector times a random stretch."""

    def stretch(self, u: Array) -> Array:
        """The quantile function of the stretch."""
        raise NotImplementedError

    def unit_quantiles(self, U: Array) -> Array:
        return special.ndtri(U[:, :-1]) * self.stretch(U[:, -1:])


@record
class Gaussian(Radial):
    """k = variance * exp(-r^2 / 2), with r = |(x - y) / bandwidth|.

    Parameters
    ----------
    bandwidth : a number, one for each column, or "auto" for the model to choose
    columns : list of positions or names, or None
        The columns that the kernel sees; by default all.
    variance : float

    Examples
    --------
    >>> import streamrff as sr
    >>> sr.Gaussian(2.0)([[0.0, 1.0]], [[2.0, 1.0]]).round(3).tolist()
    [[0.607]]

    References
    ----------
    Rasmussen and Williams (2006), Gaussian processes for machine learning, chapter 4.
    """

    bandwidth: Bandwidth = "auto"
    columns: Columns = None
    variance: float = 1.0

    def profile(self, X: Array, Y: Array) -> Array:
        return np.exp(-0.5 * _distances(X, Y, "sqeuclidean"))

    def unit_log_density(self, W: Array) -> Array:
        return -0.5 * (W**2).sum(axis=1) - 0.5 * W.shape[1] * math.log(2 * math.pi)

    def stretch(self, u: Array) -> Array:
        return np.ones_like(u)


@record
class Laplacian(Stationary):
    """k = variance * exp(-sum_j |x_j - y_j| / bandwidth_j); scikit-learn's gamma is 1 / bandwidth.

    Parameters
    ----------
    bandwidth : a number, one for each column, or "auto" for the model to choose
    columns : list of positions or names, or None
        The columns that the kernel sees; by default all.
    variance : float

    Examples
    --------
    >>> import streamrff as sr
    >>> sr.Laplacian(2.0)([[0.0, 1.0]], [[2.0, 1.0]]).round(3).tolist()
    [[0.368]]
    """

    bandwidth: Bandwidth = "auto"
    columns: Columns = None
    variance: float = 1.0

    def profile(self, X: Array, Y: Array) -> Array:
        return np.exp(-_distances(X, Y, "cityblock"))

    def unit_log_density(self, W: Array) -> Array:
        return -np.log(math.pi * (1 + W**2)).sum(axis=1)

    def unit_quantiles(self, U: Array) -> Array:
        return np.tan(math.pi * (U[:, :-1] - 0.5))


@record
class Matern(Radial):
    """k = variance * 2^(1 - nu) / Gamma(nu) * t^nu K_nu(t), t = sqrt(2 nu) |(x - y) / bandwidth|.

    Parameters
    ----------
    bandwidth : a number, one for each column, or "auto" for the model to choose
    nu : float
        The smoothness: 0.5 gives exp(-r), and large values tend to the Gaussian. The spectral
        density is Student's t with 2 nu degrees of freedom.
    columns : list of positions or names, or None
        The columns that the kernel sees; by default all.
    variance : float

    Examples
    --------
    >>> import streamrff as sr
    >>> sr.Matern(2.0, nu=0.5)([[0.0, 1.0]], [[2.0, 1.0]]).round(3).tolist()
    [[0.368]]

    References
    ----------
    Rasmussen and Williams (2006), Gaussian processes for machine learning, chapter 4.
    """

    bandwidth: Bandwidth = "auto"
    nu: float = 1.5
    columns: Columns = None
    variance: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.nu, Real) and self.nu == math.inf:
            raise ValueError("nu=inf is the Gaussian kernel; ask for that one instead.")
        object.__setattr__(self, "nu", _positive("nu", self.nu))

    def profile(self, X: Array, Y: Array) -> Array:
        nu = self.nu
        t = math.sqrt(2 * nu) * _distances(X, Y, "euclidean")
        if nu in (0.5, 1.5, 2.5):
            return (1 + (nu > 1) * t + (nu > 2) * t**2 / 3) * np.exp(-t)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_k = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(t) + _log_bessel(nu, t)
        return np.where(t > 0, np.exp(np.minimum(log_k, 0.0)), 1.0)

    def unit_log_density(self, W: Array) -> Array:
        nu, half = self.nu, W.shape[1] / 2
        constant = math.lgamma(nu + half) - math.lgamma(nu) - half * math.log(2 * nu * math.pi)
        return constant - (nu + half) * np.log1p((W**2).sum(axis=1) / (2 * nu))

    def stretch(self, u: Array) -> Array:
        # A tiny nu puts mass at frequencies that overflow; past 1e12 they all act as white noise.
        return np.sqrt(self.nu / np.maximum(special.gammaincinv(self.nu, u), 1e-24))


@record
class Linear(Term):
    """k = variance * x.y.

    Parameters
    ----------
    columns : list of positions or names, or None
        The columns that the kernel sees; by default all.
    variance : float

    Examples
    --------
    >>> import streamrff as sr
    >>> sr.Linear(variance=3.0)([[0.0, 1.0]], [[2.0, 1.0]]).round(3).tolist()
    [[3.0]]
    """

    columns: Columns = None
    variance: float = 1.0

    def matrix(self, X: Array, Y: Array) -> Array:
        return X @ Y.T


@record
class Sum(Kernel):
    """What ``a + b`` gives."""

    terms: tuple[Term, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", tuple(self.terms))

    @property
    def parts(self) -> tuple[Term, ...]:
        return self.terms

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def add(terms: Sequence[Term]) -> Kernel:
    """The sum of `terms`; one term stands for itself."""
    return terms[0] if len(terms) == 1 else Sum(tuple(terms))


def checked_bandwidth(value: Any) -> Bandwidth:
    """`value` as "auto", a positive float or a tuple of them."""
    if isinstance(value, str) and value == "auto":
        return "auto"
    try:
        values = np.asarray(value)
    except ValueError:
        values = np.empty(0)
    numeric = values.dtype.kind in "iuf" and values.ndim <= 1 and values.size > 0
    if not (numeric and np.all(np.isfinite(values) & (values > 0))):
        raise ValueError(
            f"bandwidth must be 'auto', a positive number or one for each column; got {value!r}."
        )
    return float(values) if values.ndim == 0 else tuple(values.astype(float).tolist())


def _brief(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_brief, value[:10]))}{', ...' * (len(value) > 10)}]"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}.")
    return float(value)


def _checked_columns(columns: Any) -> Columns:
    if columns is None:
        return None
    listed = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    if not listed or any(isinstance(c, bool) or not isinstance(c, Integral | str) for c in listed):
        raise ValueError(f"columns must list column positions or names; got {columns!r}.")
    return tuple(str(c) if isinstance(c, str) else int(c) for c in listed)


def _position(column: int | str, n_columns: int, names: Sequence[Any] | None) -> int:
    if isinstance(column, int):
        if not -n_columns <= column < n_columns:
            raise ValueError(
                f"The kernel asks for column {column}, but the data has {n_columns} columns."
            )
        return column % n_columns
    if names is None:
        raise ValueError(
            f"The kernel asks for column {column!r}, but the data has no column names; "
            "give positions, or pass a table."
        )
    known = [str(name) for name in names]
    if column not in known:
        shown = ", ".join(map(repr, known[:20])) + (", ..." if len(known) > 20 else "")
        raise ValueError(f"The kernel asks for column {column!r}, but the columns are {shown}.")
    return known.index(column)


def _rows(X: ArrayLike) -> Array:
    rows = np.asarray(X, dtype=np.float64)
    if rows.ndim != 2:
        raise ValueError(f"Expected a 2-D array of rows; got shape {rows.shape}.")
    return rows


def _distances(X: Array, Y: Array, metric: str) -> Array:
    # Imported here because workers load this module and never need exact matrices.
    from scipy.spatial.distance import cdist

    return cdist(np.ascontiguousarray(X), np.ascontiguousarray(Y), metric)


def _log_bessel(nu: float, t: Array) -> Array:
    """log K_nu(t), by Debye's uniform expansion where the function itself would overflow."""
    if nu <= LARGE_NU:
        return np.log(special.kve(nu, t)) - t
    root = np.hypot(1, t / nu)
    p = 1 / root
    u1 = p * (3 - 5 * p**2) / 24
    u2 = p**2 * (81 - 462 * p**2 + 385 * p**4) / 1152
    u3 = p**3 * (30375 - 369603 * p**2 + 765765 * p**4 - 425425 * p**6) / 414720
    series = 1 - u1 / nu + u2 / nu**2 - u3 / nu**3
    eta = root + np.log(t / nu / (1 + root))
    return 0.5 * np.log(math.pi * p / (2 * nu)) - nu * eta + np.log(series)

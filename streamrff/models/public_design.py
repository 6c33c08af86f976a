"""An empty sketch from public facts, for sites that cannot show each other their rows."""

import contextlib
import datetime
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamrff.core.checks import check_choice, check_count, count_or_none
from streamrff.core.columns import Rule, as_numbers
from streamrff.core.encoding import Encoding
from streamrff.core.kernels import checked_bandwidth
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.methods.cluster import saved  # noqa: F401  (fingerprints use its names)
from streamrff.methods.cluster.design import SketchDesign, SketchSettings
from streamrff.methods.cluster.private.box import Box
from streamrff.methods.cluster.private.design import public_map
from streamrff.methods.cluster.private.mechanism import Budget
from streamrff.methods.cluster.sketch_map import PhasorSums, RowSketch
from streamrff.models.sketch import Sketch
from streamrff.models.state import Setup

_FORMS = "Give (low, high) for numbers or dates, or a list of its categories."
_NARROWEST, _WIDEST = 1e-100, 1e100  # of a column's bounds, whose square must stay in range


def sketch_design(
    columns: Any,
    *,
    max_clusters: int = 20,
    n_frequencies: int | str = "auto",
    bandwidth: Any = "auto",
    standardize: bool = False,
    expected_rows: int | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    random_state: int = 0,
) -> Sketch:
    """An empty sketch that has seen no data, to pass as ``like=``. Private sketches need one.

    The same arguments give the same design on any machine, so sites need only agree on them.

    Parameters
    ----------
    columns : mapping or list
        For each name, ``(low, high)`` for numbers or dates, or a list of categories. Two numbers
        or dates are bounds, unless written as ``{"categories": [0, 1]}``. For an array, a list
        of ``(low, high)``. These must be known without looking at the rows.
    max_clusters : int
        The most clusters to decode.
    n_frequencies : int or "auto"
    bandwidth : "auto", float or one float per encoded column
        "auto" mixes scales, from the width of the bounds down to that of a cluster.
    standardize : bool
        Measure each column by the width of its bounds, and not in its own units.
    expected_rows : int or None
        At one site. With ``epsilon``, it suits the automatic size to the noise.
    epsilon, delta : float or None
        The budget of every sketch that is made ``like=`` this design, unless it gives its own.
    random_state : int

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> design = sr.sketch_design([(0, 1), (0, 1)], max_clusters=4)
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> (sr.sketch(X[:300], like=design) + sr.sketch(X[300:], like=design)).n_samples
    500

    References
    ----------
    Chatalic, Schellekens, Houssiau, de Montjoye, Jacques and Gribonval (2022), Compressive
    learning with privacy guarantees.
    """
    check_count("max_clusters", max_clusters)
    check_count("n_frequencies", n_frequencies, auto=True)
    check_choice("standardize", standardize, (True, False))
    check_count("random_state", random_state, least=0)
    width = checked_bandwidth(bandwidth)
    budget, noise = Budget.given(epsilon, delta), None
    if expected_rows is not None:
        if budget is None:
            raise ValueError("expected_rows= suits a design to the noise, so give epsilon= too.")
        check_count("expected_rows", expected_rows)
        noise = budget.multiplier / int(expected_rows)
    encoding, box = _described(columns)
    given = count_or_none(n_frequencies), None if isinstance(width, str) else width
    settings = SketchSettings(int(max_clusters), *given, standardize=bool(standardize))
    sketch_map = public_map(box, settings, int(random_state), noise)
    setup = Setup.of(
        encoding, None, SketchDesign(sketch_map, budget=budget), int(random_state), None
    )
    nothing = PhasorSums(sketch_map).zero(), ColumnMoments(encoding.n_columns).zero()
    return Sketch(setup, RowSketch.of(sketch_map, *nothing))


def _described(columns: Any) -> tuple[Encoding, Box]:
    named = isinstance(columns, Mapping)
    if not (named or _is_list(columns)) or not len(columns):
        raise ValueError(
            "columns must map each name to its bounds or its categories, as in "
            f"{{'age': (0, 100), 'ward': ['a', 'b']}}; got {str(columns)[:80]}."
        )
    found = [_column(str(n), v) for n, v in (columns.items() if named else enumerate(columns))]
    rules = tuple(rule for rule, _ in found)
    names = tuple(rule.name for rule in rules)
    if len({name.strip().casefold() for name in names}) < len(names):
        raise ValueError("Two columns' names differ only in case or padding. Rename one.")
    if not named and any(rule.kind != "numbers" for rule in rules):
        raise ValueError("Categories and dates need a table. Give columns as a mapping, by name.")
    widths = [rule.width for rule in rules]
    low, high = np.repeat([bounds for _, bounds in found], widths, axis=0).T.copy()
    box = Box(low, high, np.repeat([rule.kind == "text" for rule in rules], widths))
    return Encoding(len(rules), box.center, *((rules, names) if named else ())), box


def _column(name: str, given: Any) -> tuple[Rule, tuple[float, float]]:
    listed = isinstance(given, Mapping) and given.keys() == {"categories"}
    values = given["categories"] if listed else given
    if not _is_list(values) or not len(values):
        raise ValueError(f"The column {name!r} is described by {given!r}. {_FORMS}")
    values = [
        value.item() if isinstance(value, np.number | np.bool_) else value for value in values
    ]
    if not listed and len(values) == 2:
        if all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in values):
            return Rule(name, "numbers"), _bounds(name, values, *values)
        if all(dates := [_date(value) for value in values]):
            return Rule(name, "dates"), _bounds(
                name, values, *as_numbers(np.array(dates, "M8[us]"))
            )
    if any(
        v is None or v != v or not isinstance(v, str | numbers.Real | datetime.date) for v in values
    ):
        raise ValueError(f"The column {name!r} has a gap or a list in {given!r}. {_FORMS}")
    if not listed and len(values) == 2 and _may_be_bounds(*values):
        raise ValueError(
            f"{values!r} could be the bounds or the categories of the column {name!r}. Write "
            f"bounds as two numbers, without quotes, or categories as {{'categories': {values!r}}}."
        )
    whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in values)
    return Rule(name, "text", tuple(sorted(set(map(str, whole))))), (0.0, 1.0)


def _may_be_bounds(first: Any, second: Any) -> bool:
    """A number beside a word, or numbers in quotes that are not neighbouring codes."""
    with contextlib.suppress(TypeError, ValueError):
        return abs(float(second) - float(first)) != 1
    return isinstance(first, numbers.Real) or isinstance(second, numbers.Real)


def _bounds(name: str, given: Any, low: float, high: float) -> tuple[float, float]:
    if not (math.isfinite(low) and _NARROWEST < high - low < _WIDEST):
        raise ValueError(
            f"The bounds of the column {name!r} must be finite, with the low one below the high "
            f"one; got {tuple(given)!r}."
        )
    return float(low) + 0.0, float(high) + 0.0


def _date(value: Any) -> datetime.datetime | None:
    """In UTC. Text must be in ISO 8601's form, with dashes."""
    if isinstance(value, datetime.date | np.datetime64) or str(value)[4:5] == "-":
        with contextlib.suppress(ValueError):
            date = datetime.datetime.fromisoformat(str(value))
            return date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date
    return None


def _is_list(value: Any) -> bool:
    if isinstance(value, list | tuple | set | frozenset | range):
        return True
    return getattr(value, "ndim", 0) > 0 and not hasattr(value, "columns")

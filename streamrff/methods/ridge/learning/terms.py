"""The terms of learnt phases, chosen from the sample's columns."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamrff.core.encoding import Encoding
from streamrff.core.maps.terms import CYCLES, DAYS_A_YEAR, ColumnTerm

# A timestamp is given a knot a day if it can, as what happens on one day says little of the next.
_MOST_DATE_KNOTS, _ROWS_PER_DATE_KNOT = 400, 200
# Categories get rows of their own if they are few, or if nearly all rows have well-filled ones.
_FEW_CATEGORIES, _MOST_CATEGORIES, _WELL_FILLED, _NEARLY_ALL = 48, 512, 200, 0.97
# A cycle is used where the data runs through it more than once.
_LEAST_SPAN = {"hour": 2.0, "weekday": 14.0, "season": 1.1 * DAYS_A_YEAR}
# At most this share of dates are strays: further from the others than this share of their span.
_OUTLIER_SHARE, _OUTLIER_DISTANCE = 0.005, 0.1
# A value is wild this many times further from the median than the middle 80% are wide.
_OUTLYING = 6.0
# Knots are placed from at most this many rows.
_ROWS = 2**17


def choose_terms(
    X: np.ndarray, encoding: Encoding, n_knots: int, stretch: float = 1.0
) -> tuple[ColumnTerm, ...]:
    """``X`` has encoded rows in random order, each of which stands for ``stretch`` fitted ones.

    A column that never varies has no term.
    """
    columns = range(encoding.n_unflagged)
    terms = [term for c in columns for term in _terms(X, c, encoding, n_knots, stretch)]
    return tuple(sorted(terms, key=lambda term: term.kind == "embedded"))


def _terms(
    X: np.ndarray, column: int, encoding: Encoding, n_knots: int, stretch: float
) -> Iterator[ColumnTerm]:
    rule = encoding.rule_of(column)
    if rule is not None and rule.is_coded:
        counts = np.bincount(X[:, column].astype(np.intp), minlength=len(rule.categories) + 1)
        filled = counts[stretch * counts >= _WELL_FILLED].sum() >= _NEARLY_ALL * len(X)
        own_rows = len(counts) <= (_MOST_CATEGORIES if filled else _FEW_CATEGORIES)
        if np.count_nonzero(counts) > 1:
            # An embedding would learn a rare category by heart. Random effects serve those.
            n_rare = 0 if own_rows else len(rule.categories) - len(rule.common)
            kind = "category" if own_rows else "embedded"
            yield ColumnTerm(column, kind, np.empty(0), len(counts) - n_rare, n_rare=n_rare)
        return
    flag, kinds = encoding.flag_of(column), {"number": n_knots}
    is_date = rule is not None and rule.kind == "dates"
    if is_date:
        span = np.ptp(without_outliers(X[:, column]))
        kinds = {cycle: 48 for cycle in CYCLES if span >= _LEAST_SPAN[cycle]}
        kinds["number"] = max(n_knots, min(_MOST_DATE_KNOTS, len(X) // _ROWS_PER_DATE_KNOT))
    for kind, count in kinds.items():
        values = ColumnTerm(column, kind, np.empty(0), 0, flag=flag).values(X)
        known = values[~np.isnan(values)]
        known = without_outliers(known) if is_date and kind == "number" and len(known) else known
        if len(known) and (np.ptp(known) > 0 or (flag >= 0 and kind == "number")):
            knots, pinned = _knots(known, count)
            yield ColumnTerm(column, kind, knots, len(knots) + 1, pinned, flag)


def with_knots(term: ColumnTerm, X: np.ndarray, is_date: bool, count: int = 0) -> ColumnTerm:
    """With so many knots, or about as many as it has, among these rows' values."""
    values = term.values(X)
    if not len(known := values[~np.isnan(values)]):
        return term
    knots, pinned = _knots(without_outliers(known) if is_date else known, count or len(term.knots))
    return replace(term, knots=knots, n_levels=len(knots) + 1, pinned=pinned)


def without_outliers(days: np.ndarray) -> np.ndarray:
    """A few dates far from the rest would hide where the data ends."""
    low, high = np.quantile(days[:_ROWS], [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE])
    margin = _OUTLIER_DISTANCE * (high - low) or np.inf
    return days[(low - margin <= days) & (days <= high + margin)]


def _knots(values: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """Quantiles, which count a much repeated value less; and the one nearest the median."""
    distinct, repeats = np.unique(values[:_ROWS], return_counts=True)
    median = distinct[np.searchsorted(np.cumsum(repeats), repeats.sum() / 2)]
    if len(distinct) > count:
        mass = np.cumsum(np.minimum(repeats, repeats.sum() / count))
        # The tails' knots lie closer in rank, as their values lie further apart.
        even = np.linspace(0, 1, count)
        levels = (even + (1 - np.cos(np.pi * even)) / 2) / 2
        distinct = distinct[np.searchsorted(mass, levels * mass[-1]).clip(max=len(mass) - 1)]
    # Without knots at the ends of the bulk, a few wild values would flatten its tails.
    low, high = np.quantile(values[:_ROWS], [0.1, 0.9])
    bulk = values[np.abs(values - median) <= _OUTLYING * (high - low)]
    knots = np.unique([values.min(), bulk.min(), *distinct, median, bulk.max(), values.max()])
    return knots, int(np.searchsorted(knots, median))

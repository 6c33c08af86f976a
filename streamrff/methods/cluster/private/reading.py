"""Raw rows as a matrix, cell by cell: no value raises an error, or changes how another is read."""

import decimal
from typing import Any

import numpy as np

from streamrff.core.columns import Rule, match_name
from streamrff.core.conforming import as_text, conform
from streamrff.core.encoding import Encoding
from streamrff.core.table import Column, Table, Text, blank, kind_of


def read_cells(encoding: Encoding, X: Any) -> np.ndarray:
    """The encoded columns. What is not of its column's kind is NaN, as a gap is."""
    if isinstance(X, Table):
        unnamed = encoding.rules is None
        rules = encoding.rules or tuple(Rule.plain(*item) for item in X.columns.items())
        names = [rule.name if unnamed else match_name(rule.name, X.columns) for rule in rules]
        X = Table({r.name: _conformed(r, X, name) for r, name in zip(rules, names, strict=True)})
    elif X.dtype.kind in "OUS":
        cells = Text(np.arange(X.size), X.astype(object).ravel())
        X = _each_value(cells, "numbers").reshape(X.shape)
    return encoding.matrix(X)


def _conformed(rule: Rule, table: Table, name: str) -> Column:
    column = table.columns[name]
    if kind_of(column) == "lists":  # a matter of the table's schema, which the encoding judges
        return column
    if rule.kind == "text":
        return column if isinstance(column, Text) else as_text(table.exact.get(name, column))
    if isinstance(column, Text):
        return _each_value(column.compact(), rule.kind)
    return column if kind_of(column) == rule.kind else blank(rule.kind, len(column))


def _each_value(column: Text, kind: str) -> np.ndarray:
    values = np.asarray(blank(kind, len(column.values) + 1))
    for index, value in enumerate(column.values):
        try:
            cell = np.empty(1, object)
            cell[0] = float(value) if isinstance(value, decimal.Decimal) else value
            found = conform(Text(np.zeros(1, np.intp), cell), kind)
        except (OverflowError, TypeError, ValueError):
            continue
        if not isinstance(found, Text):
            values[index] = found[0]
    return values[column.codes]

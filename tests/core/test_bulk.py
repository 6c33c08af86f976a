"""Cells that are cast together get the values that they get alone."""

import numpy as np
import pytest

from streamrff.core.cast import ISO, to_date, to_number
from streamrff.core.table import Text, cast_column


def misspelt(cells, rng):
    """Each of the cells, and many with one character changed, added or lost."""
    others = []
    for cell in rng.choice(cells, 3000).tolist():
        place, new = rng.integers(len(cell) + 1), rng.choice([*"01369.,-+ :/TZ%$€٣\0", ""]).item()
        others.append(cell[:place] + new + cell[place + rng.integers(2) :])
    return [*cells, *others, "", "NA", None]


def cast(cells, kind, form):
    column = Text(np.r_[np.arange(len(cells)), -1], np.array(cells, object))
    return cast_column("c", column, kind, form)


@pytest.mark.parametrize("form", [None, ".", ","])
def test_numbers(form):
    usual = ["$1,234.50", "1.234,5 €", "-12.5%", "-£7", "0.1", "123456", "1,000", "0,25"]
    cells = misspelt(usual, np.random.default_rng(0))
    expected = np.array([*(to_number(cell, form) for cell in cells), None], float)
    np.testing.assert_array_equal(cast(cells, "numbers", form).columns["c"], expected)


@pytest.mark.parametrize(
    ("usual", "form"),
    [
        ("2023-03-26T01:59:30+01:00", ISO),
        ("2024-02-29 23:59:59.125Z", None),
        ("2024-02-29 10:00", "%d/%m/%Y"),
        ("03/04/2020 10:30", "%d/%m/%Y"),
        ("13.04.2020 10:30:05-03:30", None),
    ],
)
def test_times(usual, form):
    cells = misspelt([usual], np.random.default_rng(0))
    table = cast(cells, "dates", form)
    expected = [*(to_date(cell, form) for cell in cells), None]
    found = table.cells("c").tolist()
    assert [t and t.isoformat() for t in found] == [t and t.isoformat() for t in expected]

"""From rows as read to finite matrices. The one place where types and gaps are dealt with."""

import dataclasses
import functools
import itertools
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from streamrff.core.blocks import Block, RowError
from streamrff.core.columns import Rule, as_numbers, choose_rule, match_name
from streamrff.core.records import record
from streamrff.core.scaling import robust_means
from streamrff.core.table import Table, Text, cast_column, hstack_tables
from streamrff.core.targets import Target, describe_target, weighed_rows, without_land

MISSING = ("raise", "drop", "impute")


class WidthError(ValueError):
    """X has another number of columns than the model was fitted on."""

    def __str__(self) -> str:
        found, expected, *model = self.args
        return (
            f"X has {found} features, but {model[0] if model else 'the model'} is expecting "
            f"{expected} features as input."
        )


@record
class Gaps:
    """What the ``missing`` setting did."""

    no_target: int  # rows dropped for lack of a target
    dropped: int  # other rows dropped
    imputed: np.ndarray  # values filled in, for each encoded column

    def __add__(self, other: "Gaps") -> "Gaps":
        no_target, dropped = self.no_target + other.no_target, self.dropped + other.dropped
        return Gaps(no_target, dropped, self.imputed + other.imputed)


@record
class Encoding:
    n_inputs: int
    fill: np.ndarray  # what replaces a gap, for each encoded column
    rules: tuple[Rule, ...] | None = None  # tables: one for each column used
    input_names: tuple[str, ...] | None = None  # tables: every column, used or not
    cells: np.ndarray | None = None  # grids: indices of the cells used
    land: np.ndarray | None = None  # grids: indices of the cells that were always missing
    target: Target | None = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # tables: as given to open
    flagged: tuple[int, ...] = ()  # columns whose gaps are also marked, in further columns

    @property
    def n_columns(self) -> int:
        return len(self.fill)

    @property
    def n_unflagged(self) -> int:
        return len(self.fill) - len(self.flagged)

    @cached_property
    def names(self) -> tuple[str, ...] | None:
        """Of the encoded columns."""
        names = [name for rule in self.rules or () for name in rule.outputs]
        return (*names, *(f"{names[c]}=(missing)" for c in self.flagged)) if names else None

    @property
    def indicators(self) -> np.ndarray:
        """The columns that are no quantities: indicators, codes and flags."""
        text = np.zeros(self.n_unflagged, bool)
        if self.rules is not None:
            text = np.repeat([r.kind == "text" for r in self.rules], [r.width for r in self.rules])
        return np.append(text, np.ones(len(self.flagged), bool))

    @cached_property
    def sources(self) -> np.ndarray:
        """The index of the input column that each encoded one came from."""
        sources = np.arange(self.n_unflagged) if self.cells is None else self.cells
        if self.rules is not None:
            names = self.input_names or [rule.name for rule in self.rules]
            index = {name: i for i, name in enumerate(names)}
            sources = np.repeat([index[r.name] for r in self.rules], [r.width for r in self.rules])
        return np.append(sources, sources[list(self.flagged)])

    def rule_of(self, column: int) -> Rule | None:
        if self.rules is None:
            return None
        return self.rules[
            np.searchsorted(np.cumsum([r.width for r in self.rules]), column, "right")
        ]

    def flag_of(self, column: int) -> int:
        """The column that marks this one's gaps, or -1."""
        return self.n_unflagged + self.flagged.index(column) if column in self.flagged else -1

    @property
    def kinds(self) -> dict[str, str] | None:
        """The table columns that need reading, with what each holds."""
        return None if self.rules is None else {rule.name: rule.kind for rule in self.rules}

    def reading(self, missing: str | None = None) -> dict[str, Any] | None:
        """How to open a table for this model. With ``missing``, each record is to get an output."""
        if self.kinds is None and missing is None:
            return None
        return {"options": self.options, "columns": tuple(self.kinds or ()), "missing": missing}

    @property
    def identity(self) -> "Encoding":
        """What fingerprints are made of. Hashing rare categories does not change it."""
        rules = self.rules and tuple(rule.identity for rule in self.rules)
        return dataclasses.replace(self, rules=rules)

    def without_rare_text(self, rows: np.ndarray | None) -> "Encoding":
        """For a file or a pickle. ``rows`` counts those with a 1 in each column, if it is known."""
        rules, start = [], 0
        for rule in self.rules or ():
            own = None if rows is None or rule.is_coded else rows[start : start + rule.width]
            rules.append(rule.without_rare_text(own) if rule.kind == "text" else rule)
            start += rule.width
        return dataclasses.replace(self, rules=tuple(rules)) if rules else self

    def cast(self, block: Block) -> Block:
        """With the text that should be numbers or dates read as those, to be done only once."""
        table = block.X
        if not isinstance(table, Table) or Text not in map(type, table.columns.values()):
            return block
        named = [(rule, match_name(rule.name, table.columns)) for rule in self.rules or ()]
        cast = [
            rule.cast(table, name)
            for rule, name in named
            if rule.kind != "text" and isinstance(table.columns[name], Text)
        ]
        return dataclasses.replace(block, X=hstack_tables([table, *cast])) if cast else block

    def no_gaps(self) -> Gaps:
        return Gaps(0, 0, np.zeros(self.n_columns, np.int64))

    def encode(self, block: Block, missing: str) -> tuple[Block, Gaps]:
        """The rows that count, ready for a statistic."""
        block = self.cast(weighed_rows(block))
        gaps, y = self.no_gaps(), None
        if missing == "raise":
            self.refuse_words(block)
        if self.target is not None and block.y is not None and len(block):
            y, absent = self.target.encode(block.y)
            if absent.any():
                if missing == "raise" and (lacking := absent & ~self._blank_rows(block.X)).any():
                    cure = "Pass missing='drop' to leave out the rows that have no target."
                    position = int(block.position[np.argmax(lacking)])
                    raise RowError("The target y is NaN, infinite or missing", cure, position)
                gaps = Gaps(int(absent.sum()), 0, gaps.imputed)
                block, y = block[np.flatnonzero(~absent)], y[~absent]
        X, usable, filled = self.inputs(block, missing)
        if missing != "drop" and self.land is not None and len(self.land):
            self._check_land(block)
        encoded = Block(X, y, block.weight, block.position)
        return encoded if usable is None else encoded[usable], gaps + filled

    def inputs(self, block: Block, missing: str) -> tuple[np.ndarray, np.ndarray | None, Gaps]:
        """The matrix of every row, and the indices of the usable rows unless all are."""
        block = self.cast(block)
        X = self.matrix(block.X)
        finite = np.isfinite(X)
        if finite.all():
            return X, None, self.no_gaps()
        # On a grid, a row with no values at all is land, or a time that was never recorded.
        blank = ~finite.any(axis=1) if self.cells is not None else np.zeros(len(X), bool)
        finite[blank] = True
        if missing == "raise" and not finite.all():
            self.refuse_words(block)
            row, column = np.unravel_index(np.argmin(finite), X.shape)
            self._refuse(X[row, column], int(column), int(block.position[row]))
        imputed = self.no_gaps().imputed
        if missing == "impute":
            X, imputed = np.where(finite, X, self.fill), (~finite).sum(axis=0)
        else:
            blank |= ~finite.all(axis=1)
        return (
            X,
            np.flatnonzero(~blank) if blank.any() else None,
            Gaps(0, int(blank.sum()), imputed),
        )

    def matrix(self, X: Any, *, strict: bool = True) -> np.ndarray:
        """Rows as a C-ordered float matrix of the encoded columns, with NaN for gaps.

        Without ``strict``, no value is an error: what is not of its column's kind is a gap.
        """
        X = self._unflagged(X, strict)
        return np.hstack([X, ~np.isfinite(X[:, list(self.flagged)])]) if self.flagged else X

    def _unflagged(self, X: Any, strict: bool) -> np.ndarray:
        if isinstance(X, Table) and self.rules is not None:
            return _apply_rules(self.rules, X, strict)
        lists = any(rule.kind == "lists" for rule in self.rules or ())
        width = X.width if isinstance(X, Table) else X.shape[1]
        text = any(rule.kind == "text" for rule in self.rules or ())
        # An array may have the columns that a table's model left out, or lack them.
        expected = self.n_unflagged if lists else self.n_inputs
        if width != expected and (text or self.rules is None or width != self.n_unflagged):
            raise WidthError(width, expected)
        if isinstance(X, Table):
            return _apply_rules(tuple(Rule.plain(*item) for item in X.columns.items()), X, strict)
        if text:
            raise ValueError("The model was fitted on a table with text. Pass a table, with names.")
        used = self.cells is not None or width != self.n_unflagged
        return _floats(X[:, self.sources[: self.n_unflagged]] if used else X, strict)

    def unreadable(self, block: Block) -> dict[str, Text]:
        """The cells that should have been numbers or dates, in the columns that are used."""
        found: dict[str, Text] = {}
        block = self.cast(block)
        if isinstance(block.X, Table) and block.X.unreadable:
            used = [match_name(name, block.X.columns) for name in self.kinds or block.X.columns]
            found |= block.X.select(used).unreadable
        if self.target is not None and isinstance(block.y, Table):
            found |= block.y.unreadable
        return found

    def source_of(self, column: int) -> str:
        """The input column that an encoded one came from."""
        column = column if column < self.n_unflagged else self.flagged[column - self.n_unflagged]
        if self.rules is not None:
            names = [n if r.kind == "lists" else r.name for r in self.rules for n in r.outputs]
            return repr(names[column])
        return str(column if self.cells is None else self.cells[column])

    def _blank_rows(self, X: Any) -> np.ndarray:
        if self.cells is None:
            return np.zeros(len(X), bool)
        return ~np.isfinite(self.matrix(X)).any(axis=1)

    def _check_land(self, block: Block) -> None:
        present = np.isfinite(_floats(block.X[:, self.land]))
        if present.any():
            problem = f"{present.any(axis=0).sum():,} cells that were missing elsewhere have values"
            cure = "Pass missing='drop' to leave those cells out."
            raise RowError(problem, cure, int(block.position[np.argmax(present.any(axis=1))]))

    def refuse_words(self, block: Block) -> None:
        """One error for all the columns that have unreadable cells."""
        if not (found := self.unreadable(block)):
            return
        firsts = {name: int(np.argmax(cells.codes >= 0)) for name, cells in found.items()}
        listed = [f"{n!r} has {found[n].values[found[n].codes[i]]!r}" for n, i in firsts.items()]
        raise RowError(
            f"Columns of numbers or dates hold other text ({'; '.join(listed)}), first",
            "Pass missing='impute' or missing='drop' to take such cells as gaps, or name the "
            "columns in text= to read them as categories.",
            int(block.position[min(firsts.values())]),
        )

    def _refuse(self, value: float, column: int, position: int) -> NoReturn:
        found = "NaN (a missing value)" if np.isnan(value) else "infinity"
        cure = "Pass missing='drop' to leave such rows out, or missing='impute' to fill them in."
        raise RowError(f"Column {self.source_of(column)} of X has {found}", cure, position)


def fit_encoding(
    pilot: Block,
    missing: str,
    target_kind: str | None,
    *,
    flat_target: bool = True,
    cell_gaps: np.ndarray | None = None,
    field_target: bool = False,
    ignored: tuple[str, ...] = (),
) -> Encoding:
    """Choose the encoding from raw rows of positive weight.

    ``cell_gaps`` marks the input as a grid. It is each cell's share of missing values.
    """
    encoding = Encoding(pilot.X.shape[1], np.zeros(pilot.X.shape[1]))
    if isinstance(pilot.X, Table):
        table = without_columns(pilot.X, ignored)
        encoding = _table_encoding(table, pilot.weights, missing, target_kind is not None)
        names = tuple(pilot.X.columns)
        encoding = dataclasses.replace(encoding, n_inputs=len(names), input_names=names)
    elif cell_gaps is not None:
        encoding = _grid_encoding(cell_gaps, missing)
    if target_kind is not None:
        target = describe_target(pilot.y, target_kind, flat=flat_target)
        target = without_land(target, pilot.y, missing) if field_target else target
        encoding = dataclasses.replace(encoding, target=target)

    # Indicators need no fill, and may be a hundred times as many as the columns.
    numeric = encoding.rules and tuple(rule for rule in encoding.rules if rule.kind != "text")
    if numeric == ():
        return encoding
    X = encoding.matrix(pilot.X) if numeric is None else _apply_rules(numeric, pilot.X)
    finite, weight, means = np.isfinite(X), pilot.weights, np.zeros(X.shape[1])
    if (whole := finite.all(axis=0)).any():
        means[whole] = robust_means(X if whole.all() else X[:, whole], weight)
    for column in np.flatnonzero(~whole & finite.any(axis=0)):
        known = finite[:, column]
        means[column] = robust_means(X[known, column, None], weight[known])[0]
    fill = encoding.fill.copy()
    fill[~encoding.indicators] = means
    return dataclasses.replace(encoding, fill=fill)


def without_columns(X: Any, names: tuple[str, ...]) -> Any:
    """Of a table. Other rows have no names."""
    if not (names and isinstance(X, Table)):
        return X
    left_out = {match_name(name, X.columns) for name in names}
    if len(left_out) == len(X.columns):
        raise ValueError(f"The table has no inputs beside {names[0]!r}. Give it some.")
    return X.select(name for name in X.columns if name not in left_out)


def _table_encoding(table: Table, weight: np.ndarray, missing: str, supervised: bool) -> Encoding:
    impute = missing == "impute"
    choose = functools.partial(choose_rule, table=table, weight=weight, impute=impute)
    rules = tuple(filter(None, map(choose, table.columns)))
    if supervised and not rules:  # learnt features can use all of a column's categories
        rules = tuple(filter(None, (choose(name, thin=True) for name in table.columns)))
    if not rules:
        raise ValueError(
            f"None of the columns {list(table.columns)} can be used: they are empty, or "
            "identifiers. Give a table with numbers, dates or categories."
        )
    fill = [float(c is None) for rule in rules for c in rule.categories or ("",)]
    return Encoding(len(table.columns), np.array(fill), rules, tuple(table.columns))


def _grid_encoding(share: np.ndarray, missing: str) -> Encoding:
    patchy = (share > 0) & (share < 1)
    if missing == "raise" and patchy.any():
        raise ValueError(
            f"{patchy.sum():,} of {len(share):,} cells are missing (NaN) in only some samples. "
            "Pass missing='impute' to fill the gaps, or missing='drop' to leave those cells out."
        )
    cells = np.flatnonzero(share < 1 if missing == "impute" else share == 0)
    if not len(cells):
        raise ValueError("Every cell has gaps, so none is left. Pass missing='impute'.")
    return Encoding(len(share), np.zeros(len(cells)), cells=cells, land=np.flatnonzero(share == 1))


def _apply_rules(rules: tuple[Rule, ...], table: Table, strict: bool = True) -> np.ndarray:
    parts = []
    for lists, some in itertools.groupby(rules, lambda rule: rule.kind == "lists"):
        if lists:  # these are in rows already
            parts += [np.asarray(rule.column_of(table)) for rule in some]
        else:
            parts.append(_single_values(tuple(some), table, strict))
    return _floats(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))


def _single_values(rules: tuple[Rule, ...], table: Table, strict: bool) -> np.ndarray:
    columns = [rule.column_of(table, strict=strict) for rule in rules]
    single = all(not isinstance(c, Text) and c.dtype == np.float32 for c in columns)
    widths = [rule.width for rule in rules]
    transposed = np.empty((sum(widths), len(table)), np.float32 if single else np.float64)
    start = 0
    for rule, column, width in zip(rules, columns, widths, strict=True):
        rule.write(column, transposed[start : start + width])
        start += width
    return np.ascontiguousarray(transposed.T)


def _cast_array(X: np.ndarray, strict: bool) -> np.ndarray:
    """An array of objects or of text."""
    cast = cast_column("X", Text(np.arange(X.size), X.astype(object).ravel()), "numbers")
    for cell in cast.unreadable["X"].present()[:1] if strict and cast.unreadable else ():
        if isinstance(cell, str | bytes):
            raise ValueError(
                f"X could not convert string to float: {cell!r}. An array holds only numbers; "
                "for text and dates, pass a table."
            )
        raise TypeError(
            f"X has a {type(cell).__name__}, and each argument must be a string or a real number. "
            "For dates and other types, pass a table."
        )
    return np.asarray(cast.columns["X"]).reshape(X.shape)


def _floats(X: np.ndarray, strict: bool = True) -> np.ndarray:
    """float32 where that is exact. Always writable, as each flag would be compiled for anew."""
    X = _cast_array(X, strict) if X.dtype.kind in "OUST" else X
    exact = X.dtype.itemsize <= {"f": 4, "i": 2, "u": 2, "b": 1}.get(X.dtype.kind, 0)
    return np.require(as_numbers(X), np.float32 if exact else np.float64, ["C", "A", "W", "E"])

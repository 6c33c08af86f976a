"""Room for what an update brings: codes for new categories, and knots for new ranges."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamrff.core.blocks import Block
from streamrff.core.categories import FEWEST_ROWS, count_spellings, merge_misspellings
from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding
from streamrff.core.maps.phases import PhaseMap, Tables
from streamrff.core.maps.terms import ColumnTerm
from streamrff.core.ordinal_encoding import MOST_CODES
from streamrff.core.table import Text

# A term with a row for each category takes this many.
_MOST_OWN_ROWS = 512
# A term that outgrows this many knots starts again from the quantiles of all the rows.
_MOST_KNOTS = 512
# New common categories get embeddings, if no more rare ones than this lie before them.
_MOST_PASSED = 4096


def coded_rules(encoding: Encoding) -> dict[int, Rule]:
    """By their encoded columns."""
    rules = map(encoding.rule_of, range(encoding.n_unflagged))
    return {column: rule for column, rule in enumerate(rules) if rule and rule.is_coded}


def code_counts(encoding: Encoding) -> dict[int, int]:
    """The categories of each coded column, which is also its code for any other."""
    return {column: len(rule.categories) for column, rule in coded_rules(encoding).items()}


def grown_encoding(encoding: Encoding, raw: Sequence[Block], missing: str) -> Encoding:
    """New categories come after the old ones, which keep their codes. Itself, if there are none."""
    rules, fill = list(encoding.rules or ()), encoding.fill.copy()
    for column, rule in coded_rules(encoding).items():
        grown = _grown_rule(rule, [rule.column_of(part.X) for part in raw], missing)
        rules[rules.index(rule)] = grown
        fill[column] = grown.slots.get(None, len(grown.categories))
    if all(new is old for new, old in zip(rules, encoding.rules or (), strict=True)):
        return encoding
    return replace(encoding, rules=tuple(rules), fill=fill)


def _grown_rule(rule: Rule, columns: Sequence[Any], missing: str) -> Rule:
    """Among many categories, one that is seen once may be an identifier, and gets no code."""
    counts: Counter[str | None] = Counter()
    for column in columns:
        unknown = column.codes[rule.spellings.slots(column) < 0]
        counts += count_spellings(Text(unknown, column.values))[0]
    merge_misspellings(counts, counts.copy())
    if missing == "impute" and None not in rule.slots:
        counts += {None: sum(int((column.codes < 0).sum()) for column in columns)}
    known = len(rule.categories)
    fewest = 1 if known + len(counts) < _MOST_OWN_ROWS else 2
    new = sorted((c for c, n in counts.items() if n >= fewest), key=lambda c: (-counts[c], str(c)))
    if not (new := new[: max(0, MOST_CODES - known)]):
        return rule
    common = (known + i for i, category in enumerate(new) if counts[category] >= FEWEST_ROWS)
    return replace(rule, categories=(*rule.categories, *new), common=(*rule.common, *common))


def with_codes(features: PhaseMap, rules: Mapping[int, Rule]) -> PhaseMap:
    """With levels for the categories of these rules. A new one starts as a typical one."""
    terms = [
        _coded_term(term, rules[term.column]) if term.column in rules else term
        for term in features.terms
    ]
    return with_terms(features, terms)


def _coded_term(term: ColumnTerm, rule: Rule) -> ColumnTerm:
    own, known = term.n_levels - 1, len(rule.categories)
    if term.kind == "embedded":
        wanted = max(rule.common, default=0) + 1
        fits = wanted - len(rule.common) <= _MOST_PASSED
    else:
        wanted, fits = min(known, _MOST_OWN_ROWS), True
    own = max(own, wanted) if fits else own
    return replace(term, n_levels=own + 1, n_rare=known - own)


def refined(term: ColumnTerm, wanted: ColumnTerm) -> ColumnTerm:
    """It keeps its knots, and takes those ``wanted`` that lie beyond them or show them sparse."""
    gaps = np.searchsorted(term.knots, wanted.knots)
    is_beyond = (wanted.knots < term.knots[0]) | (wanted.knots > term.knots[-1])
    knots = np.union1d(term.knots, wanted.knots[is_beyond | (np.bincount(gaps)[gaps] > 2)])
    return _on(term, knots if len(knots) <= _MOST_KNOTS else [*wanted.knots, *knots[[0, -1]]])


def lengthened(term: ColumnTerm, end: float) -> ColumnTerm:
    """Up to ``end``, with knots as far apart as it has. A forecast must not follow each day."""
    gaps = np.diff(term.knots)
    if not len(gaps) or end <= term.knots[-1]:
        return term
    kept = term.knots[:-1] if gaps[-1] < gaps.max() / 2 else term.knots
    count = int(np.clip(round((end - kept[-1]) / gaps.max()), 1, _MOST_KNOTS))
    knots = np.append(kept, np.linspace(kept[-1], end, count + 1)[1:])
    return _on(term, knots if len(knots) <= _MOST_KNOTS else [*knots[::2], end])


def _on(term: ColumnTerm, knots: ArrayLike) -> ColumnTerm:
    own = np.union1d(knots, [pinned := term.knots[term.pinned]])
    return replace(term, knots=own, n_levels=len(own) + 1, pinned=int(np.searchsorted(own, pinned)))


def with_terms(features: PhaseMap, terms: Sequence[ColumnTerm]) -> PhaseMap:
    """The same function of the rows that it knew. A term that it lacked starts with no effect."""
    keys = [(term.column, term.kind) for term in terms]
    indices = [keys.index((term.column, term.kind)) for term in features.terms]
    shares = {guard.term: guard.shares for guard in features.guards}
    moves = {
        new: _Move(features.terms[old], terms[new], shares.get(old))
        for old, new in enumerate(indices)
    }
    n_rows = np.cumsum([term.n_rows for term in features.terms])[:-1]
    embedded = [t for t in indices if terms[t].kind == "embedded"]
    n_codes = np.cumsum([moves[t].old.n_levels for t in embedded])[:-1]

    def table(old: np.ndarray) -> np.ndarray:
        parts = dict(zip(indices, np.split(old, n_rows, axis=-2), strict=True))
        rows = [
            moves[t].rows(parts[t])
            if t in moves
            else np.zeros((*old.shape[:-2], term.n_rows, old.shape[-1]))
            for t, term in enumerate(terms)
        ]
        return np.concatenate(rows, axis=-2, dtype=np.float32)

    def embedding(old: np.ndarray) -> np.ndarray:
        parts = zip(embedded, np.split(old, n_codes), strict=False)
        return np.concatenate([old[:0], *(part[moves[t].sources] for t, part in parts)])

    blocks = (
        Tables(table(b.phases), table(b.effects), embedding(b.embedding)) for b in features.blocks
    )
    guards = (
        replace(guard, term=indices[guard.term], shares=moves[indices[guard.term]].shares())
        for guard in features.guards
    )
    return replace(features, terms=tuple(terms), blocks=tuple(blocks), guards=tuple(guards))


class _Move:
    """From a term's levels to those of its successor. The last is for gaps and unknown values."""

    def __init__(self, old: ColumnTerm, new: ColumnTerm, shares: np.ndarray | None) -> None:
        self.old, self.new = old, new
        self.old_shares = np.empty(0) if shares is None else shares
        self.sources = np.minimum(np.arange(new.n_levels), old.n_levels - 1)

    def rows(self, table: np.ndarray) -> np.ndarray:
        old, new = self.old, self.new
        if old.kind == "embedded":
            return table
        if len(old.knots):
            between = [np.interp(new.knots, old.knots, one) for one in np.eye(len(old.knots))]
            return np.concatenate(
                [np.transpose(between) @ table[..., :-1, :], table[..., -1:, :]], -2
            )
        rows = table[..., self.sources, :]
        if len(self.old_shares):  # too few rows trained the last level
            rows[..., old.n_levels - 1 : -1, :] = (self.old_shares @ table)[..., None, :]
        return rows

    def shares(self) -> np.ndarray:
        """Of the earlier rows, at each new level."""
        if not len(self.old_shares):
            return self.old_shares
        nearest = np.arange(self.old.n_levels - 1)
        if len(self.old.knots):
            nearest = np.searchsorted(self.new.knots[:-1], self.old.knots)
        return np.bincount([*nearest, self.new.n_levels - 1], self.old_shares, self.new.n_levels)

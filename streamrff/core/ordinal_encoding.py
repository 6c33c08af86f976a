"""The encoding for learnt features: a code for each category, and a flag for each gap."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.categories import count_spellings, merge_misspellings
from streamrff.core.columns import LEAST_COVERAGE, Rule, is_identifier
from streamrff.core.encoding import Encoding
from streamrff.core.table import Table, kind_within

MOST_CODES = 100_000

# Gives ``function(part, *arguments)`` for each part of some raw rows.
Gather = Callable[..., list[Any]]


def recode(plain: Encoding, rows: Block, missing: str, gather: Gather | None = None) -> Encoding:
    """``plain``, with the categories and gaps of these raw rows, which outnumber its own.

    With ``gather``, those of a larger sample, of which they are a random share.
    """
    gather = gather or (lambda function, *arguments: [function(rows, *arguments)])
    coded = plain
    if isinstance(rows.X, Table) and plain.rules is not None:
        ends = np.cumsum([rule.width for rule in plain.rules])
        known = {
            r.name: (r, plain.fill[end - r.width : end])
            for r, end in zip(plain.rules, ends, strict=True)
        }
        needed = {rule.name: rule.categories for rule in plain.rules if rule.kind == "text"}
        needed |= {n: () for n in rows.X.columns if n not in known and _may_repeat(n, rows.X)}
        counted = gather(_count, list(needed)) if needed else []
        for name, categories in needed.items():
            counts: Counter[Any] = Counter()
            for part in counted:
                counts.update(part[name])
            if own := _coded_rule(name, counts, categories, missing):
                known[name] = own
        rules, fills = zip(*(known[n] for n in rows.X.columns if n in known), strict=True)
        coded = replace(plain, rules=rules, fill=np.concatenate(fills))
    if missing != "impute":
        return coded
    gappy = np.any(gather(_has_gaps, coded), axis=0)
    flagged = tuple(np.flatnonzero(gappy & ~coded.indicators).tolist())
    return replace(coded, flagged=flagged, fill=np.append(coded.fill, np.zeros(len(flagged))))


def _may_repeat(name: str, table: Table) -> bool:
    """Whether a column that was left out is worth counting.

    If the codes can cover a share c of a sample, about c^2 of as many rows as codes are repeats.
    """
    if kind_within(table.columns[name]) != "text" and not is_identifier(name, table):
        return False
    counts = count_spellings(table.text(name))[0]
    return len(table) < MOST_CODES or _covered(counts) > LEAST_COVERAGE**2 / 2 * counts.total()


def _count(rows: Block, names: list[str]) -> dict[str, Counter[Any]]:
    """The rows of each spelling, and under None those with a gap."""
    counted = {}
    for name in names:
        counted[name] = count_spellings(column := rows.X.text(name))[0]
        counted[name][None] = int((column.codes < 0).sum())
    return counted


def _has_gaps(rows: Block, encoding: Encoding) -> np.ndarray:
    return ~np.isfinite(encoding.matrix(rows.X)).all(axis=0)


def _covered(counts: Counter[Any]) -> int:
    return sum(count for _, count in counts.most_common(MOST_CODES) if count > 1)


def _coded_rule(
    name: str, counts: Counter[Any], needed: tuple[str | None, ...], missing: str
) -> tuple[Rule, np.ndarray] | None:
    """The rule and its fill; None for an identifier. A value that is seen once gets no code."""
    gap = (None,) if counts.pop(None) and missing == "impute" else ()
    if not needed and _covered(counts) <= LEAST_COVERAGE * counts.total():
        return None
    merge_misspellings(counts, counts.copy())
    repeated = sorted((c for c, n in counts.items() if n > 1), key=lambda c: (-counts[c], c))
    rule = Rule.of_text(name, list(dict.fromkeys([*needed, *gap, *repeated]))[:MOST_CODES], counts)
    rule = _rare_last(rule)
    fill = rule.slots.get(None, len(rule.categories))
    return replace(rule, is_coded=True), np.array([float(fill)])


def _rare_last(rule: Rule) -> Rule:
    """So that a term can have places for the first codes alone. A gap counts as common."""
    common = {rule.categories[i] for i in rule.common} | ({None} & set(rule.categories))
    ordered = sorted(rule.categories, key=lambda category: category not in common)
    return replace(rule, categories=tuple(ordered), common=tuple(range(len(common))))


def plain_columns(plain: Encoding, coded: Encoding) -> tuple[np.ndarray, np.ndarray]:
    """For each of ``plain``'s columns: the coded one that it is, and the code it marks, or -1."""
    if plain.rules is None or coded.rules is None:
        return np.arange(plain.n_columns), np.full(plain.n_columns, -1)
    starts = np.cumsum([0, *(rule.width for rule in coded.rules)])
    where = {rule.name: (rule, start) for rule, start in zip(coded.rules, starts, strict=False)}
    pairs: list[tuple[int, int]] = []
    for rule in plain.rules:
        own, start = where[rule.name]
        if rule.kind == "text":
            pairs += [(start, own.slots[category]) for category in rule.categories]
        else:
            pairs += [(start + i, -1) for i in range(rule.width)]
    columns, codes = np.array(pairs).T
    return columns, codes

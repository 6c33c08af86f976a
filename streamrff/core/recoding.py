"""The encoding for learnt features: a code for each category, and a flag for each gap."""

from dataclasses import replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.categories import count_spellings, merge_slips
from streamrff.core.columns import LEAST_COVERAGE, Rule, is_identifier
from streamrff.core.encoding import Encoding
from streamrff.core.table import Table, Text, kind_within

MOST_CODES = 100_000


def recode(plain: Encoding, rows: Block, missing: str) -> Encoding:
    """``plain``, with the categories and gaps of these raw rows, which outnumber its own."""
    coded = plain
    if isinstance(rows.X, Table) and plain.rules is not None:
        ends = np.cumsum([rule.width for rule in plain.rules])
        known = {
            r.name: (r, plain.fill[end - r.width : end])
            for r, end in zip(plain.rules, ends, strict=True)
        }
        parts = []
        for name, column in rows.X.columns.items():
            own = known.get(name)
            left_out = not own and (kind_within(column) == "text" or is_identifier(name, rows.X))
            if left_out or (own and own[0].kind == "text"):
                own = _coded_rule(
                    name, rows.X.text(name), own[0].categories if own else (), missing
                )
            parts += [own] if own else []
        rules, fills = zip(*parts, strict=True)
        coded = replace(plain, rules=rules, fill=np.concatenate(fills))
    if missing != "impute":
        return coded
    gappy = np.zeros(coded.n_columns, bool)
    for part in rows.split(2**16):
        gappy |= ~np.isfinite(coded.matrix(part.X)).all(axis=0)
    flagged = tuple(np.flatnonzero(gappy & ~coded.indicators).tolist())
    return replace(coded, flagged=flagged, fill=np.append(coded.fill, np.zeros(len(flagged))))


def _coded_rule(
    name: str, column: Text, needed: tuple[str | None, ...], missing: str
) -> tuple[Rule, np.ndarray] | None:
    """The rule and its fill; None for an identifier. A value that is seen once gets no code."""
    counts, weights = count_spellings(column)
    covered = sum(count for _, count in counts.most_common(MOST_CODES) if count > 1)
    if not needed and covered <= LEAST_COVERAGE * counts.total():
        return None
    merge_slips(counts, weights)
    repeated = sorted((c for c, n in counts.items() if n > 1), key=lambda c: (-counts[c], c))
    gap = (None,) if (column.codes < 0).any() and missing == "impute" else ()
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

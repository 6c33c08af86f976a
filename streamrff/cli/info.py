"""The info command."""

import math
from typing import Any

import numpy as np

from streamrff.cli.figures import draw_result
from streamrff.cli.inputs import load, open_data, saved_kind, storage
from streamrff.cli.messages import print_table, report
from streamrff.cli.options import Options
from streamrff.cli.session import session, size_of
from streamrff.core.columns import Rule
from streamrff.core.encoding import Encoding
from streamrff.core.notices import warn
from streamrff.core.redaction import count_rows
from streamrff.engine.pilot import draw_pilot
from streamrff.engine.reduce import reduce_rows, with_aligned
from streamrff.engine.rows import Rows, as_source, is_labelled
from streamrff.inputs.source import Source
from streamrff.methods.drift.profile import ColumnProfiles
from streamrff.models.reports import describe
from streamrff.storage.store import Store

# The gaps of a larger input are estimated from a sample.
_COUNTED_BYTES = 256e6
# An array's columns have no names, so more than this are not listed.
_MOST_POSITIONS = 256

# Each column's type, and its gaps with their share, if those are known.
Listing = dict[Any, tuple[str, int | None, float | None]]


def run(options: Options) -> None:
    kind, result = saved_kind(options, path := options.path), None
    if kind is not None and kind != "checkpoint":
        result = load(options, path)
        facts, listing = describe(result), _of_saved(result)
        saved = Store(path, storage(options, path)).read()[1]
        if getattr(saved, "has_rows", False):
            facts["raw_rows"] = count_rows([saved.setup, saved.summary])
    elif options.plot is not None:
        raise ValueError("Only a model or a sketch can be plotted. Leave out --plot.")
    elif kind is None:
        data = open_data(options, [path])
        with session(options):
            facts, listing = _of_labelled(data) if is_labelled(data) else _of_rows(as_source(data))
    else:
        saved, listing = Store(path, storage(options, path)).read()[1], {}
        facts = {"kind": kind, "blocks_done": [entry.blocks_done for entry in saved.passes]}
        facts["raw_rows"] = count_rows(saved)

    if options.json and listing and kind != "Sketch":
        facts["types"] = {name: entry[0] for name, entry in listing.items()}
        facts["gaps"] = {name: entry[1] for name, entry in listing.items()}
    elif result is None and listing:  # the listing says the same
        facts = {name: fact for name, fact in facts.items() if name != "variables"}
        facts |= {"columns": len(listing)} if "columns" in facts else {}
    report(facts, as_json=options.json)
    if listing and not options.json:
        lines = [
            [name, of, *(("", "") if gaps is None else (f"{gaps:,}", f"{share:.1%}"))]
            for name, (of, gaps, share) in listing.items()
        ]
        print_table(["column", "type", "gaps", "share"], lines, numbers_from=2)
    if result is not None:
        draw_result(options, result)


def _of_saved(result: Any) -> Listing:
    """A model counts the gaps that it filled."""
    encoding, listing, start = result._setup.encoding, {}, 0
    summary = result._solved().summary if hasattr(result, "_solved") else None
    counted = summary is not None and not summary.gaps.dropped and result.n_passes_
    for rule in encoding.rules or ():
        gaps = int(summary.gaps.imputed[start]) if summary and counted else None
        size = {"text": f", {len(rule.categories):,} categories", "lists": f" of {rule.width:,}"}
        share = gaps and summary and gaps / summary.moments.n_samples
        listing[rule.name], start = (
            (rule.kind + size.get(rule.kind, ""), gaps, share),
            start + rule.width,
        )
    return {
        name: listing.get(name, ("left out", None, None)) for name in encoding.input_names or ()
    }


def _of_labelled(data: Any) -> tuple[dict[str, Any], Listing]:
    arrays = data.data_vars if hasattr(data, "data_vars") else {data.name: data}
    variables = {str(name): ", ".join(map(str, array.dims)) for name, array in arrays.items()}
    facts: dict[str, Any] = {"kind": "labelled data", "dimensions": dict(data.sizes)}
    facts["variables"] = variables
    listing: Listing = {}
    for name, array in arrays.items():
        some = array
        if array.ndim and (step := math.ceil(array.nbytes / _COUNTED_BYTES)) > 1:
            places = np.linspace(0, len(array) - 1, max(1, min(16, len(array) // step)))
            some, facts["gaps_estimated"] = array[places.astype(int)], True
        share = float(some.isnull().mean()) if some.size else 0.0
        listing[str(name)] = (
            f"{array.dtype} ({variables[str(name)]})",
            round(share * array.size),
            share,
        )
    return facts, listing


def _of_rows(source: Source) -> tuple[dict[str, Any], Listing]:
    layout, kinds = source.layout, getattr(source, "kinds", None)
    facts: dict[str, Any] = {"kind": "table" if kinds else "array", "blocks": layout.n_blocks}
    if layout.n_rows is None:
        facts["rows_estimated"] = layout.n_blocks * layout.step
    else:
        facts["rows"] = layout.n_rows
    facts["columns"] = kinds or list(source.row_shape)
    if not kinds and (len(source.row_shape) != 1 or source.row_shape[0] > _MOST_POSITIONS):
        return facts, {}
    types = kinds or dict.fromkeys(range(source.row_shape[0]), "numbers")
    listing: Listing = {name: (kind or "unknown", None, None) for name, kind in types.items()}
    whole = size_of(source) <= _COUNTED_BYTES
    # A column of no kind is empty, or of a type that cannot be read.
    for some in filter(None, (types, {name: kind for name, kind in types.items() if kind})):
        try:
            shares, n_rows = _gap_shares(source, some if kinds else None, whole=whole)
        except (ValueError, OSError) as error:
            warn(f"Not all gaps could be counted. {error}")
            continue
        for (name, kind), share in zip(some.items(), shares.tolist(), strict=True):
            listing[name] = kind or "empty", round(share * n_rows), share
        return facts | ({"rows": n_rows} if whole else {"gaps_estimated": True}), listing
    return facts, listing


def _gap_shares(source: Source, kinds: Any, *, whole: bool) -> tuple[np.ndarray, int]:
    """And the number of rows."""
    kinds = kinds and {name: kind or "text" for name, kind in kinds.items()}
    rules = kinds and [Rule(name, kind) for name, kind in kinds.items()]
    width = len(rules) if rules else source.row_shape[0]
    profiles = ColumnProfiles.plain(Encoding(width, np.zeros(width)), rules)

    def read(rows: Rows, _: int) -> tuple[Any, int | None]:
        if whole:
            return reduce_rows(rows, profiles, name="info"), None
        drawn = draw_pilot(rows, 0)
        return profiles.update(profiles.zero(), drawn.block), drawn.n_rows

    sums, n_rows = with_aligned(Rows(source).select(kinds), read)
    seen = round(sums.tally[0, 0].sum())
    return sums.tally[0, :, -1] / max(1, seen), seen if n_rows is None else n_rows

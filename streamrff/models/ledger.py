"""The terms of a sum of sketches, kept in its history, so that each goes in and out only once."""

from dataclasses import replace

import numpy as np

from streamrff.core.saved import fingerprint
from streamrff.core.statistics.moments import Moments
from streamrff.methods.cluster.sketch_map import RowSketch
from streamrff.models.history import History

_HASHED_VALUES = 8
_UNRECORDED = "unrecorded-"  # begins the name of a sketch of format 1 or 2, which may be any sum


def content_fingerprint(rows: RowSketch) -> str:
    """Of the rows themselves. It is rounded, as their order and chunks change the last digits."""
    moments = rows.coordinates
    spread = np.sqrt(moments.variance) + 1e-6
    shape = np.round([moments.mean / spread, np.log(spread)], 5) + 0.0
    values = np.round(rows.values[:_HASHED_VALUES].real, 3) + 0.0
    return fingerprint([moments.n_samples, shape, values])


def with_terms(history: History | None, rows: RowSketch) -> History:
    """A sketch that is no sum is its own only term.

    A private one is known by its draw of noise, as a hash of its files would tell of the rows.
    """
    history = history or History()
    if not rows.moments.n_samples or _terms(history):
        return history
    if not (history.origins or history.entries):
        if rows.noised and len(rows.noised.releases) == 1:
            history = replace(history, origins=(hex(rows.noised.releases[0]),))
        else:
            history = replace(history, origins=(_UNRECORDED + history.identity(rows.moments),))
    return history.as_part(rows.moments)


def without(whole: History, part: History, moments: Moments) -> tuple[History, float]:
    """The history of a difference, and the factor by which the part has decayed in the whole.

    Some rows of one pass, or of an unrecorded sum, cannot be recognised: the user's word is taken.
    """
    ours, theirs = _terms(whole), _terms(part)
    if theirs.keys() <= ours.keys():
        factor = _one([ours[digest] / weight for digest, weight in theirs.items()])
        known = whole.merged | {part.identity(moments): factor * moments.weight}
        return replace(whole, merged=known).without(part, moments)[0], factor
    history, found = whole.without(part, moments)
    if len(ours) > 1 and not (found or any(o.startswith(_UNRECORDED) for o in whole.origins)):
        raise ValueError(
            "The sketch to subtract is not part of this sum: it is none of the sketches that were "
            "added. If it has some of the rows of one of them, subtract it from that one, and add "
            "up again."
        )
    if len(ours) == 1:  # what is left is a new term
        history = replace(history, merged={m: w for m, w in history.merged.items() if not w})
    return history, _one([one.factor for one in found] or [1.0])


def _terms(history: History) -> dict[str, float]:
    return {digest: weight for digest, weight in history.merged.items() if weight}


def _one(factors: list[float]) -> float:
    if not np.allclose(factors, factors[0], rtol=1e-9, atol=0):
        raise ValueError("These parts have decayed by different factors. Subtract them one by one.")
    return factors[0]

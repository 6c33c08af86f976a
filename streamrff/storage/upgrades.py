"""From the records of formats 1 and 2 to today's. Records arrive innermost first.

What was only renamed or dropped is in the tables here, under its name in format 2. What must be
worked out is in ``format1`` and ``format2``, which run first and so see format 2's names.
"""

# These declare the schemas, of which a file may hold any.
import streamrff.methods.cluster.saved
import streamrff.methods.features
import streamrff.methods.pca.saved
import streamrff.methods.ridge.saved
import streamrff.storage.frozen  # noqa: F401
from streamrff.core.schema import Fields, Upgrade
from streamrff.storage import format1, format2

# A record's name today. None for one that is gone: it is read as None.
RECORDS: dict[str, str | None] = {
    "cells": "strata",
    "expected-cells": "expected-clusters",
    "withheld-sample": "sample",
}
# For each record, its fields' names today. None for one that is gone.
FIELDS: dict[str, dict[str, str | None]] = {
    "delivery": {"displaced": None},
    "learning": {"style": None, "n_blocks": None, "kernel_share": None},
    "newton-totals": {"thinned": "hessian"},
    "ridge-design": {"refuge": "extrapolation"},
    "ridge-predictor": {"refuge": "extrapolation"},
}


def upgrader(version: int) -> Upgrade | None:
    """For one file in the given format."""
    if version > 2:
        return None
    steps = (format1.Reader(), format2.upgrade, _renamed)[version - 1 :]

    def upgrade(name: str, fields: Fields) -> tuple[str, Fields]:
        for step in steps:
            name, fields = step(name, fields)
        return name, fields

    return upgrade


def _renamed(name: str, fields: Fields) -> tuple[str, Fields]:
    names = FIELDS.get(name, {})
    kept = {new: value for old, value in fields.items() if (new := names.get(old, old))}
    return RECORDS.get(name, name) or "", kept

"""What ``fit`` is told about validation: rows to judge by, times and groups."""

import dataclasses
from typing import Any, Literal

import numpy as np

from streamrff.core.columns import match_name
from streamrff.core.saved import fingerprint
from streamrff.core.table import Table, Text
from streamrff.engine.alignment import check_pairs
from streamrff.engine.opening import is_stored
from streamrff.engine.pilot import draw_pilot
from streamrff.engine.reduce import with_aligned
from streamrff.engine.rows import as_source, is_labelled, is_stream
from streamrff.inputs.memory import as_data, is_instance, memory_source
from streamrff.methods.holdout import Key, Use
from streamrff.models.fit import rows_for
from streamrff.models.settings import Settings
from streamrff.models.setup import no_rows_error


def with_validation(settings: Settings, validation: Any, y: Any, sample_weight: Any) -> Settings:
    named = isinstance(y, str) or (isinstance(y, list) and all(isinstance(n, str) for n in y))
    weight = sample_weight if isinstance(sample_weight, str) else None
    if not isinstance(validation, tuple | list) and named:
        validation = validation, y, weight
    if not isinstance(validation, tuple | list) or len(validation) not in (2, 3):
        raise ValueError("validation must be (X, y) or (X, y, sample_weight).")
    X, y, weight = (*validation, weight)[:3]
    rows = rows_for([settings], X, y, weight, None)
    block = with_aligned(rows, lambda aligned, _: draw_pilot(aligned, 0)).block
    if not len(block):
        raise no_rows_error(weighted=rows.has_weights, name="validation")
    changed = settings.changed | {"validation": fingerprint(block)}  # so that a checkpoint knows
    return dataclasses.replace(settings, validation=block, changed=changed)


def with_use(settings: Settings, X: Any, y: Any, time: Any, groups: Any) -> tuple[Settings, Any]:
    """Also gives X, which loses a Dataset's variable of groups."""
    keys, unsaid, changed = [], [], dict(settings.changed)
    given: dict[Literal["time", "groups"], Any] = {"time": time, "groups": groups}
    for role, value in given.items():
        if value is None:
            unsaid.append(role)
        elif value is False:
            changed[role] = False
        else:
            keys.append(key := _key(role, value, X, y, settings))
            changed[role] = key.name or memory_source(key.values).identity()
    if isinstance(groups, str) and is_instance(X, "xarray", "Dataset"):
        X = X.drop_vars([groups] if groups in X.data_vars else [])
    return dataclasses.replace(settings, use=Use(tuple(keys), tuple(unsaid)), changed=changed), X


def _key(role: Literal["time", "groups"], value: Any, X: Any, y: Any, settings: Settings) -> Key:
    if is_labelled(X) and (isinstance(value, str) or is_labelled(value)):
        from streamrff.inputs.fields.labelled import flatten_all

        if isinstance(value, str):
            value = X[match_name(value, list(map(str, getattr(X, "variables", X.coords))))]
        codes = np.unique(value, return_inverse=True)[1].reshape(value.shape)  # in their order
        codes = value.copy(data=np.where(value.isnull(), np.nan, codes)).drop_attrs()
        value = flatten_all(X, y, codes, settings.sample_dims, None)[2]
    elif isinstance(value, str):
        return Key(role, value)
    elif is_stream(X):
        raise ValueError(f"With batches, {role} can only name a column.")
    elif hasattr(value, "iloc") and hasattr(X, "iloc") and not is_stored(X):
        check_pairs({"X": as_source(X), role: as_source(value)}, {"X": X, role: value}, ())
    values = as_data(value.compute() if hasattr(value, "compute") else value)
    if tuple(values.shape[1:]) not in ((), (1,)) or not values.shape:
        raise ValueError(
            f"{role} must be a column's name, one value for each row, or False for none; got "
            f"{f'the shape {values.shape}' if values.shape else repr(value)}."
        )
    if not isinstance(values, Table):
        values = Table({role: _column(values.reshape(-1))})
    return Key(role, values=values)


def _column(values: np.ndarray) -> np.ndarray | Text:
    if values.dtype.kind not in "OUS":
        return values
    distinct, codes = np.unique(values.astype(str), return_inverse=True)
    return Text(np.where(values == values, codes, -1), distinct.astype(object), untyped=True)

"""Class labels as ridge targets: +1 in a class's own column and -1 in the others."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from streamrff.core.blocks import Block, Pilot
from streamrff.core.integers import join_exactly
from streamrff.core.records import record

OTHER = -1.0
# Each class is a column of the normal equations. More than this many are usually a number or an id.
MOST_CLASSES = 2000


@record
class ClassCoding:
    """Rows of the classes in ``labels`` have their weights multiplied by ``factors``."""

    labels: tuple[Any, ...] = ()
    factors: tuple[float, ...] = ()
    otherwise: float = 1.0

    def weigh(self, block: Block) -> Block:
        if not self.labels:
            return block
        present, codes = np.unique(block.y, return_inverse=True)
        known = dict(zip(self.labels, self.factors, strict=True))
        factors = np.array([known.get(label, self.otherwise) for label in present.tolist()])
        return replace(block, weight=block.weights * factors[codes])

    def encode(self, block: Block, classes: np.ndarray) -> Block:
        return replace(self.weigh(block), y=code_labels(block.y, classes))


def check_class_weight(given: Any) -> None:
    if given is None or (isinstance(given, str) and given == "balanced"):
        return
    if not isinstance(given, Mapping) or not all(
        isinstance(w, numbers.Real) and 0 <= float(w) < np.inf for w in given.values()
    ):
        raise ValueError(
            "class_weight must be None, 'balanced' or a mapping from labels to weights of 0 or "
            f"more; got {given!r}."
        )


def code_pilot(pilot: Pilot, class_weight: Any) -> tuple[Pilot, ClassCoding]:
    """The pilot with coded targets and the classes' weights; and how the pass is to give those."""
    classes, coding = find_classes(pilot.y), ClassCoding()
    if isinstance(class_weight, Mapping):
        # As in scikit-learn, an unknown label is a mistake if some class was left without one.
        known, given = set(classes.tolist()), set(class_weight)
        if pilot.complete and given - known and known - given:
            raise ValueError(
                f"class_weight names {sorted(given - known, key=str)[0]!r}, but the classes are "
                f"{classes.tolist()[:20]}."
            )
        factors = np.array(list(class_weight.values()), float)
        # A weight of 0 keeps its class in classes_, with no effect on the fit.
        factors = np.maximum(factors, 1e-15 * factors.max(initial=1.0))
        coding = ClassCoding(tuple(class_weight), tuple(factors.tolist()))
    elif class_weight is not None:
        mass = np.bincount(np.searchsorted(classes, pilot.y), pilot.weight)
        even = mass.mean()  # a class that the pilot missed counts as one of its rows
        labels, factors = tuple(classes.tolist()), even / mass
        coding = ClassCoding(labels, tuple(factors.tolist()), even / pilot.weight.mean())
    rows = coding.encode(Block(pilot.X, pilot.y, pilot.weight), classes)
    total = pilot.total_weight * rows.weights.sum() / pilot.weight.sum()
    return replace(pilot, y=rows.y, weight=rows.weights, total_weight=total), coding


def code_labels(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    Y = np.full((len(labels), len(classes)), OTHER)
    Y[np.arange(len(labels)), np.searchsorted(classes, labels)] = 1.0
    return Y


def class_indices(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each label's index in ``classes``, or -1."""
    if labels.dtype.kind == classes.dtype.kind != "O":
        indices = np.searchsorted(classes, labels).clip(max=len(classes) - 1)
        return np.where(classes[indices] == labels, indices, -1)
    index = {label: place for place, label in enumerate(classes.tolist())}
    return np.fromiter(map(index.get, labels.tolist(), repeat(-1)), np.intp, len(labels))


def find_classes(*labels: np.ndarray) -> np.ndarray:
    """The distinct labels, sorted."""
    parts = [part for part in labels if len(part)] or labels[:1]
    try:
        if len({part.dtype.kind in "US" for part in parts if part.dtype.kind != "O"}) > 1:
            raise TypeError("NumPy would turn the numbers into text")
        classes = np.unique(join_exactly([np.unique(part) for part in parts]))
    except TypeError:
        raise ValueError("y mixes text and numbers as class labels; make them one type.") from None
    fractions = [c for c in classes.tolist() if isinstance(c, float) and not c.is_integer()]
    if fractions:
        raise ValueError(
            f"Unknown label type: continuous. y holds {fractions[0]!r}, but class labels are text "
            "or whole numbers. To predict a number, use KernelRidge."
        )
    if len(classes) > MOST_CLASSES:
        raise ValueError(
            f"y has at least {len(classes):,} classes, and the limit is {MOST_CLASSES:,}. "
            "To predict a number, use KernelRidge."
        )
    return classes

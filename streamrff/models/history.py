"""What went into a model: its files, and the models that were merged into it."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any

from streamrff.core.findings import listed
from streamrff.core.notices import warn
from streamrff.core.records import record
from streamrff.core.saved import fingerprint
from streamrff.core.statistics.arithmetic import scaled
from streamrff.core.statistics.moments import Moments
from streamrff.core.statistics.sample import Sample
from streamrff.engine.opening import is_stored
from streamrff.engine.rows import Rows
from streamrff.inputs.files import File
from streamrff.inputs.marks import files_at, marks_of
from streamrff.inputs.memory import is_instance

# This many of the latest deliveries keep the rows that they displaced.
_RECENT = 8


@record
class Delivery:
    """Files that were read together."""

    names: tuple[str, ...]  # without their folders
    marks: tuple[str, ...]
    target: Any = None  # the names of y and of the weights, where they were columns
    weight: str | None = None
    factor: float = 1.0  # on their rows' weights, by decay; 0 once they are taken back
    # For a batch: its first position, and the rows before it. They give the same sums again.
    place: tuple[int, int] | None = None
    displaced: Sample | None = None  # the validation rows that it pushed out, to come back with it

    @classmethod
    def of(cls, files: Sequence[File], y: Any, weight: Any) -> "Delivery":
        names = tuple(file.below or file.name for file in files)
        named = isinstance(y, list | tuple) and all(isinstance(name, str) for name in y)
        target = list(y) if named and len(set(y)) == len(y) else y if isinstance(y, str) else None
        return cls(names, marks_of(files), target, weight if isinstance(weight, str) else None)

    def among(self, marks: set[str], *, kept: bool = True) -> "Delivery":
        pairs = [
            pair for pair in zip(self.names, self.marks, strict=True) if (pair[1] in marks) == kept
        ]
        if len(pairs) == len(self.marks):
            return self
        names, own = zip(*pairs, strict=True) if pairs else ((), ())
        return replace(self, names=names, marks=own, place=None, displaced=None)


def delivery_of(data: tuple[Any, Any, Any], rows: Rows) -> Delivery | None:
    """Of (X, y, sample_weight), if X is files as a whole."""
    X, y, weight = data
    files = [table.file for table in getattr(rows.X, "files", ())]
    if not files and is_stored(X) and not is_instance(X, "zarr", "Array", "Group"):
        files = list(files_at(X))
    if rows.X.columns is not None:
        y, weight = y if rows.target else None, rows.weight_column
    return Delivery.of(files, y, weight) if files else None


@record
class History:
    deliveries: tuple[Delivery, ...] = ()
    merged: dict[str, float] = field(default_factory=dict)  # each part's weight, by its mark

    @property
    def present(self) -> list[Delivery]:
        return [delivery for delivery in self.deliveries if delivery.factor]

    def __add__(self, other: "History") -> "History":
        """Warns of files that both have."""
        known = {mark for delivery in self.present for mark in delivery.marks}
        if twice := [repr(name) for new in other.present for name in new.among(known).names]:
            warn(
                f"These files are already in the model, and now count twice: "
                f"{listed(twice, ', ')}. Unless that is meant, go back to the model as it "
                "was, or subtract them."
            )
        return History(self.deliveries + other.deliveries, self.merged | other.merged)

    def with_delivery(self, delivery: Delivery | None) -> "History":
        return self if delivery is None else self + History((delivery,))

    def with_displaced(self, rows: Sample | None) -> "History":
        """By the last delivery."""
        *earlier, last = self.deliveries
        cut = max(0, len(self.deliveries) - _RECENT)
        older = [replace(one, displaced=None) for one in earlier[:cut]]
        return replace(self, deliveries=(*older, *earlier[cut:], replace(last, displaced=rows)))

    def without_displaced(self, start: int = 0) -> "History":
        """From that delivery on."""
        later = (replace(one, displaced=None) for one in self.deliveries[start:])
        return replace(self, deliveries=(*self.deliveries[:start], *later))

    def as_part(self, moments: Moments) -> "History":
        """With the model itself, which is about to be merged."""
        return History(self.deliveries, self.merged | {part_mark(moments): moments.weight})

    def scaled(self, factor: float) -> "History":
        deliveries = tuple(
            replace(one, factor=factor * one.factor, displaced=scaled(one.displaced, factor))
            for one in self.deliveries
        )
        return History(deliveries, {mark: factor * weight for mark, weight in self.merged.items()})

    def taken_back(self, part: Delivery) -> tuple["History", list[Delivery]]:
        """Without these files; and the deliveries that had them, cut down to those files."""
        wanted, found, rest = set(part.marks), [], []
        for delivery in reversed(self.deliveries):
            if delivery.factor and (own := delivery.among(wanted)).marks:
                found.append(own)
                rest += [replace(own, factor=0.0), delivery.among(wanted, kept=False)]
                wanted -= set(own.marks)
            else:
                rest.append(delivery)
        gone = {mark for one in self.deliveries if not one.factor for mark in one.marks}
        if again := part.among(wanted & gone).names:
            raise ValueError(
                f"{listed([*map(repr, again)], ', ')} was already taken out of this model."
            )
        if wanted and self.deliveries:
            unknown = listed([*map(repr, part.among(wanted).names)], ", ")
            warn(
                f"{unknown} is not among the files that went into this model. Unless its rows came "
                "in another way, such as within a larger file, the result is wrong."
            )
        history = History(tuple(one for one in reversed(rest) if one.marks), self.merged)
        # What later deliveries displaced may be rows of these files.
        places = [
            i
            for i, one in enumerate(history.deliveries)
            if not one.factor and set(one.marks) & set(part.marks)
        ]
        return history.without_displaced(0 if wanted else min(places, default=0)), found


def part_mark(moments: Moments) -> str:
    """The same before and after decay."""
    return fingerprint([moments.n_samples, moments.mean, moments.low, moments.high])

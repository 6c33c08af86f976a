"""What went into a model or a sketch, so that nothing goes in twice or leaves unless it is in."""

import uuid
from dataclasses import field, replace
from typing import Any

from streamrff.core.audit_report import listed
from streamrff.core.records import record
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.saved import fingerprint
from streamrff.core.statistics.moments import Moments
from streamrff.engine.rows import Rows
from streamrff.inputs.fingerprints import Fingerprint, has_grown

# A stream has no end, so only this many of its latest batches are on record.
_BATCHES = 64


@record
class Entry:
    """Files that were read together, or a batch of rows that has no name."""

    names: tuple[str, ...]  # without their folders
    digests: tuple[str, ...]
    target: Any = None  # the names of y and of the weights, where they were columns
    weight: str | None = None
    factor: float = 1.0  # on their rows' weights, by decay; 0 once they are taken back
    # For an update: its first position, and the rows before it. They give the same sums again.
    place: tuple[int, int] | None = None
    borrowed: bool = False  # they were fitted with like=, and so chose nothing
    beginnings: dict[str, int | str] = field(default_factory=dict)  # by digest: see ``Fingerprint``

    @property
    def files(self) -> list[Fingerprint]:
        pairs = zip(self.names, self.digests, strict=True)
        return [Fingerprint(name, digest, self.beginnings.get(digest)) for name, digest in pairs]

    def among(self, digests: set[str], *, kept: bool = True) -> "Entry":
        pairs = [
            pair
            for pair in zip(self.names, self.digests, strict=True)
            if (pair[1] in digests) == kept
        ]
        if len(pairs) == len(self.digests):
            return self
        names, own = zip(*pairs, strict=True) if pairs else ((), ())
        borrowed = self.borrowed or self.place is not None
        return replace(self, names=names, digests=own, place=None, borrowed=borrowed)

    def __str__(self) -> str:
        return listed([*map(repr, self.names)], ", ")


def files_entry(data: tuple[Any, Any, Any], rows: Rows) -> Entry | None:
    """Of (X, y, sample_weight), if X is files as a whole."""
    if not (files := rows.fingerprints()):
        return None
    _, y, weight = data
    if rows.X.columns is not None:
        y, weight = y if rows.target else None, rows.weight_column
    named = isinstance(y, list | tuple) and all(isinstance(name, str) for name in y)
    target = list(y) if named and len(set(y)) == len(y) else y if isinstance(y, str) else None
    names, digests, _ = zip(*files, strict=True)
    beginnings = {file.digest: file.beginning for file in files if file.beginning}
    weight = weight if isinstance(weight, str) else None
    return Entry(names, digests, target, weight, beginnings=beginnings)


def _names(target: str | list[str]) -> list[str]:
    return [name.casefold() for name in ([target] if isinstance(target, str) else target)]


def batch_entry(rows: Rows) -> Entry | None:
    """Of rows that are no files, if they can be known again. A hash of a few would reveal them."""
    few = rows.layout.n_rows is not None and rows.layout.n_rows < FEWEST_ROWS
    return None if few or (digest := rows.identity()) is None else Entry(("",), (digest,))


@record
class History:
    entries: tuple[Entry, ...] = ()
    # The weight of each model that was merged in, by its digest; 0 for one that was taken out.
    merged: dict[str, float] = field(default_factory=dict)
    # Rows in memory may repeat on purpose, so each fit of such rows is known by a random name.
    origins: tuple[str, ...] = ()
    batches: tuple[Entry, ...] = ()

    @classmethod
    def begun(cls, files: Entry | None) -> "History":
        return cls(origins=(uuid.uuid4().hex,)) if files is None else cls((files,))

    @property
    def present(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.factor]

    def __add__(self, other: "History") -> "History":
        """Refuses rows that both have."""
        known = {digest for entry in self.present for digest in entry.digests}
        if twice := [repr(name) for new in other.present for name in new.among(known).names]:
            raise ValueError(
                f"The rows of {listed(twice, ', ')} are already in, and would count twice. Nothing "
                "was added. Leave them out; if this repeats an update, it has already been made."
            )
        if set(self.origins) & set(other.origins):
            raise ValueError(
                "Some rows are already in both parts, and would count twice: one part is given "
                "twice, or the other was made from it. Leave it out."
            )
        merged = other.merged | {m: w for m, w in self.merged.items() if w or m not in other.merged}
        batches = (self.batches + other.batches)[-_BATCHES:]
        entries, origins = self.entries + other.entries, self.origins + other.origins
        return History(entries, merged, origins, batches)

    def refuse_grown(self, rows: Rows, new: Entry) -> None:
        """A log or a store that was appended to holds the rows of its earlier self."""
        earlier: dict[str, list[Fingerprint]] = {}
        for entry in self.present:
            for then in entry.files:
                earlier.setdefault(then.name, []).append(then)
        for file, now in zip(rows.origins, new.files, strict=True):
            if any(has_grown(file, now, then) for then in earlier.get(now.name, ())):
                raise ValueError(
                    f"{now.name!r} begins as it did when it went in, so its earlier rows would "
                    "count twice. Nothing was added. Give only its new rows, or fit it afresh."
                )

    def as_part(self, moments: Moments) -> "History":
        """With the model or sketch itself, which is about to be merged or subtracted."""
        digest = self.identity(moments)
        origins = self.origins if self.origins or self.entries else (digest,)  # of an old file
        return replace(self, merged=self.merged | {digest: moments.weight}, origins=origins)

    def identity(self, moments: Moments) -> str:
        """Of the model with these moments. The same before and after decay."""
        return fingerprint([self.origins, moments.n_samples, moments.mean])

    def scaled(self, factor: float) -> "History":
        files, batches = (
            tuple(replace(one, factor=factor * one.factor) for one in some)
            for some in (self.entries, self.batches)
        )
        merged = {digest: factor * weight for digest, weight in self.merged.items()}
        return History(files, merged, self.origins, batches)

    def without_files(self, part: Entry) -> tuple["History", list[Entry]]:
        """Also gives the entries that had these files, cut down to them."""
        wanted, found, rest = set(part.digests), [], []
        for entry in reversed(self.entries):
            if entry.factor and (own := entry.among(wanted)).digests:
                found.append(own)
                rest += [replace(own, factor=0.0), entry.among(wanted, kept=False)]
                wanted -= set(own.digests)
            else:
                rest.append(entry)
        gone = {digest for one in self.entries if not one.factor for digest in one.digests}
        if (again := part.among(wanted & gone)).names:
            raise ValueError(f"{again} was already taken out, and cannot leave twice.")
        if wanted and (self.entries or self.origins):  # format 1 kept no record
            raise ValueError(
                f"{part.among(wanted)} is not among the files that went in. If its rows came in "
                "another way, such as within a larger file, read them and subtract the table."
            )
        for one in found:
            if one.weight != part.weight and one.target and part.target:
                raise ValueError(f"{one} went in with sample_weight={one.weight!r}. Give the same.")
            if one.target and part.target and _names(one.target) != _names(part.target):
                raise ValueError(f"{one} went in with the target {one.target!r}. Give the same.")
        return replace(self, entries=tuple(one for one in reversed(rest) if one.digests)), found

    def without_batch(self, part: Entry) -> tuple["History", list[Entry]]:
        """The same for rows that are no files, which need not be on record."""
        alike = [one for one in self.batches if one.digests == part.digests]
        found = [one for one in alike if one.factor][-1:]
        if alike and not found:
            raise ValueError("These rows were already taken out, and cannot leave twice.")
        rest = (*(one for one in self.batches if one not in found), replace(part, factor=0.0))
        return replace(self, batches=rest[-_BATCHES:]), found

    def without(self, part: "History", moments: Moments) -> tuple["History", list[Entry]]:
        """The same for another model or sketch, which has these moments.

        One that was merged in is found as an entry of no files.
        """
        digest, history, found = part.identity(moments), self, []
        earlier = fingerprint([moments.n_samples, moments.mean, moments.low, moments.high])
        weight = self.merged.get(digest, self.merged.get(earlier))  # as format 2 knew it
        part = part.as_part(moments)
        if any(w and self.merged.get(m) == 0 for m, w in part.merged.items()):
            raise ValueError("That part was already taken out, and cannot leave twice.")
        if weight is None and set(part.origins) & set(self.origins):
            raise ValueError(
                "That part is not as it was when it went in: it or the whole has had other rows "
                "since. Subtract the rows themselves."
            )
        for entry in part.present:
            history, some = history.without_files(entry)
            found += [replace(one, factor=one.factor / entry.factor, place=None) for one in some]
        if weight is not None:
            found = [Entry((), (), factor=weight / moments.weight)]
        merged = self.merged | {m: 0.0 for m, w in part.merged.items() if w}
        origins = tuple(origin for origin in self.origins if origin not in part.origins)
        return replace(history, merged=merged, origins=origins), found

"""What the command prints: summaries on stdout, and everything else on stderr."""

import json
import math
import re
import sys
from typing import Any

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def complain(level: str, problem: object) -> None:
    """One line."""
    text = str(problem)
    if isinstance(problem, OSError) and problem.filename and problem.strerror:
        text = f"{problem.filename}: {problem.strerror}."
    text = " ".join([text, *getattr(problem, "__notes__", ())])
    print(f"streamrff: {level}: {_printable(' '.join(text.split()))}", file=sys.stderr)


def say(text: str) -> None:
    print(_printable(text), file=sys.stderr, flush=True)


def report(facts: dict[str, Any], *, as_json: bool) -> None:
    if as_json:
        print(json.dumps(_plain(facts), default=str))
        return
    from streamrff.models.reports import for_people

    print_lines(for_people(facts))


def print_lines(lines: dict[str, str]) -> None:
    width = max(len(_printable(name)) for name in lines)
    for name, text in lines.items():
        print(f"{_printable(name):<{width}}  {_printable(text)}")


def print_table(headings: list[Any], rows: list[list[Any]], *, numbers_from: int) -> None:
    """After an empty line. The columns from ``numbers_from`` on are flush right."""
    cells = [[_printable(str(cell)) for cell in row] for row in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = [">" if i >= numbers_from else "<" for i in range(len(widths))]
    print()
    for row in cells:
        parts = zip(row, sides, widths, strict=True)
        print("  ".join(f"{cell:{side}{width}}" for cell, side, width in parts).rstrip())


def _printable(text: str) -> str:
    """Names from a file must not steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

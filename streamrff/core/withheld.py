"""What a clustering model keeps when its rows are left out."""

from typing import Any, NamedTuple


class Remains(NamedTuple):
    design: Any
    values: dict[str, Any]
    solution: Any

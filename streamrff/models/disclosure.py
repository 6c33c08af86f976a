"""What a saved file would reveal of the rows."""

from typing import Any


def disclosure_facts(fitted: Any) -> dict[str, Any]:
    """Of a sketch or a solved model."""
    if hasattr(fitted, "_solved"):
        return {}
    facts: dict[str, Any] = {"raw_rows": 0}
    if fitted.epsilon is not None:
        facts |= {
            "epsilon": fitted.epsilon,
            "delta": fitted.delta,
            "noise_scale": fitted.noise_scale,
        }
    if fitted._rows.map.box is not None:  # for sites to compare
        facts["design"] = fitted._setup.fingerprint
    return facts

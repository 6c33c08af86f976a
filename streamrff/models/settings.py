"""An estimator's arguments, checked. Nothing below this sees the estimator itself."""

import copy
import numbers
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from streamrff.backends.devices import check_device
from streamrff.core.blocks import Block
from streamrff.core.checks import check_choice
from streamrff.core.encoding import MISSING
from streamrff.core.schema import without_defaults
from streamrff.engine.executors import chosen_device
from streamrff.methods.holdout import Use


@dataclass(frozen=True, eq=False)
class Settings:
    """As they were when the estimator was given rows."""

    kind: str  # the estimator's public name
    parameters: dict[str, Any]
    changed: dict[str, Any]  # those not at their defaults, so that a later one alters no checkpoint
    method: Any  # a Method
    missing: str
    sample_dims: Any
    seed: int
    validation: Block | None = None  # raw rows that were given to fit, to judge by
    use: Use = field(default_factory=Use)  # the times and groups that were given to fit

    @property
    def device(self) -> str:
        return chosen_device(self.parameters.get("device"))

    @property
    def time_limit(self) -> float | None:
        return self.parameters.get("time_limit")


def make_settings(
    kind: str,
    method: Any,
    parameters: dict[str, Any],
    defaults: dict[str, Any],
    seed: int | None = None,
) -> Settings:
    check_choice("missing", parameters["missing"], MISSING)
    if parameters.get("device") is not None:
        check_device(parameters["device"])
    if (limit := parameters.get("time_limit")) is not None and (
        isinstance(limit, bool) or not (isinstance(limit, numbers.Real) and float(limit) > 0)
    ):
        raise ValueError(f"time_limit must be None or a number of seconds above 0; got {limit!r}.")
    # A checkpoint serves on any device.
    plain = {name: _plain(parameters[name]) for name in sorted(parameters.keys() - {"device"})}
    own = {f.name: parameters[f.name] for f in fields(method) if f.name in parameters}
    return Settings(
        kind=kind,
        parameters=parameters,
        changed=without_defaults(plain, defaults),
        method=method(**copy.deepcopy(own)),
        missing=parameters["missing"],
        sample_dims=parameters["sample_dims"],
        seed=as_seed(parameters["random_state"]) if seed is None else seed,
    )


def as_seed(state: Any) -> int:
    if isinstance(state, np.random.RandomState):
        return int(state.randint(2**31))
    if isinstance(state, numbers.Integral) and int(state) >= 0:
        return int(state)
    if state is None or isinstance(state, np.random.Generator):
        return int(np.random.default_rng(state).integers(2**31))
    raise ValueError(f"random_state must be None, a whole number or a generator; got {state!r}.")


def _plain(value: Any) -> Any:
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None  # its seed is in the setup
    return value.values if hasattr(value, "dims") and hasattr(value, "data") else value

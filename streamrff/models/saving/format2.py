"""The reader of format 2, whose models held rows unless they were saved with ``rows=False``.

Records arrive innermost first, and leave in the current format. Loading then takes the rows out.
"""

from dataclasses import replace

import numpy as np

from streamrff.core.records import record
from streamrff.core.saved import add
from streamrff.core.schema import Fields
from streamrff.methods.ridge import earlier


@record
class Withheld:
    """Stands among a summary's values for the sums that ``rows=False`` left out."""

    importances: np.ndarray | None = None


add("withheld", Withheld, "importances")


def upgrade(name: str, fields: Fields) -> tuple[str, Fields]:
    match name:
        case "withheld-sample":
            return "sample", fields | {"keys": None}
        case "delivery":
            fields.pop("displaced", None)
        case "local-totals":
            fields = earlier.with_counts(fields)
        case "ridge-design":
            fields = earlier.with_fallback(fields)
        case "model":
            values = fields["summary"].values
            fields["has_rows"] = "withheld" not in values
            if fields["has_rows"] and "ridge" in values:
                parts = fields["solution"], fields["setup"].design, values["ridge"]
                fields["solution"] = earlier.with_choices(*parts)
                design = earlier.with_thinned_updates(parts[1], fields["n_read"])
                fields["setup"] = replace(fields["setup"], design=design)
    return name, fields

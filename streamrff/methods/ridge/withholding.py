"""A ridge model without what is known of single rows."""

from dataclasses import replace
from typing import Any

from streamrff.core.statistics.summary import Summary
from streamrff.core.withheld import Remains
from streamrff.methods.ridge.outputs import RidgeFit
from streamrff.methods.ridge.residuals import NewtonTotals


def ridge_without_rows(design: Any, summary: Summary, fit: RidgeFit) -> Remains:
    """The features' equations stay, for ``return_std``.

    Sums by cell and the linear model's go, as a cell or a class of one row would show it.
    """
    totals = summary.values["ridge"]
    equations = totals.equations
    if isinstance(equations, NewtonTotals):
        equations = replace(equations, cells=None)
    values = {"ridge": replace(totals, equations=equations, linear=None)}
    solution = replace(fit.solution, left_out=None, tested=None)
    return Remains(design, values, replace(fit, solution=solution))

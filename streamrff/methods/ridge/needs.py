"""The memory that a ridge fit takes beside its pass, told from the design alone."""

from streamrff.methods.method import Needs
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.learning.training import least_memory
from streamrff.methods.ridge.solvers.direct import Direct, solve_bytes
from streamrff.methods.ridge.solvers.newton import Newton


def needs_of(design: RidgeDesign, choosing_alpha: bool) -> Needs:
    """Other solvers size themselves to the memory."""
    task = solve = 0
    if isinstance(design.solver, Direct | Newton):
        sizes = design.features.n_features, design.sample_rows, design.n_targets
        solve = solve_bytes(*sizes, choosing_alpha)
    if (pilot := design.pilot) is not None:
        task = least_memory(int((~pilot.indicators).sum()))
    return Needs(task, solve, draws_fresh_rows=pilot is not None)

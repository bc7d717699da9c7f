"""What ``ridge="auto"`` means."""

from l0reg.solvers.workspace import Workspace

# For up to 100 rows. A ridge is a prior, so with more rows the grid falls as 1 / N. It is also
# multiplied by the null model's curvature, so that it suits every family.
_TUNED, _FEW_ROWS = (0.1, 0.5, 2.0), 100


def guard_ridge(total_weight: float) -> float:
    """Slight enough to leave an ordinary fit alone, yet it gives separated classes a finite one."""
    return 0.1 / total_weight


def automatic_ridges(workspace: Workspace, tuned: bool) -> tuple[float, ...]:
    """The ridges for a size limit or an L0 price."""
    separable, total = workspace.problem.family.separable, workspace.total
    if not tuned:
        return (guard_ridge(total) if separable else 0.0,)
    # Under the guard alone a separated fit is so confident that one held-out error is ruinous.
    least = 5 * guard_ridge(total) if separable else 0.0
    unit = workspace.curvature * min(1, _FEW_ROWS / total)
    grid = [float(f"{ridge * unit:.2g}") for ridge in _TUNED]
    return (least, *(ridge for ridge in grid if ridge > 2 * least))

"""What ``ridge="auto"`` means."""

from l0reg.solvers.workspace import Workspace

# Times the null model's curvature, so that one grid suits every family.
TUNED = (0.01, 0.1, 0.5, 2.0)


def guard_ridge(total_weight: float) -> float:
    """Slight enough to leave an ordinary fit alone, yet it gives separated classes a finite one."""
    return 0.1 / total_weight


def automatic_ridges(workspace: Workspace, tuned: bool) -> tuple[float, ...]:
    """The ridges for a size limit or an L0 price."""
    least = guard_ridge(workspace.total) if workspace.problem.family.separable else 0.0
    grid = [float(f"{ridge * workspace.curvature:.2g}") for ridge in TUNED] if tuned else []
    return (least, *(ridge for ridge in grid if ridge > 2 * least))

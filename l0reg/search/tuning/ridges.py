"""What ``ridge="auto"`` means."""

from l0reg.solvers.state.workspace import Workspace

# For up to 200 rows. A ridge is a prior, so with more rows the grid falls as 1 / N. It is also
# multiplied by the null model's curvature, so that it suits every family. A lighter one picks terms
# as erratically as none does, so it would only give the noise in the held-out error more chances to win.
_TUNED, _FEW_ROWS = (0.25, 1.0), 200
# With so many rows, and more than there are columns, a step between none and the heavier changes nothing.
_MANY_ROWS = 1000
# With so many, both ridges are so slight that the same holds for any number of columns.
_VERY_MANY_ROWS = 20_000
# Where chance cannot separate the classes, the guard need only rank the subsets that really do.
# More would hide the large coefficients of nearly collinear columns, such as a factor and year:factor.
_WITH_AMPLE_ROWS = 1e-7


def guard_ridge(total_weight: float) -> float:
    """Slight enough to leave an ordinary fit alone, yet it gives separated classes a finite one."""
    return 0.1 / total_weight


def automatic_ridges(workspace: Workspace, tuned: bool) -> tuple[float, ...]:
    """The ridges for a size limit or the L0 penalty."""
    separable, total = workspace.problem.family.separable, workspace.total
    if not tuned:
        problem = workspace.problem
        # Cover: random classes are separable only by at least half as many columns as there are rows.
        ample = 2 * problem.design.shape[1] < problem.family.sample_size(problem.y, problem.weights)
        return (guard_ridge(total) * (_WITH_AMPLE_ROWS if ample else 1) if separable else 0.0,)
    # Under the guard alone a separated fit is so confident that one held-out error is ruinous.
    least = 5 * guard_ridge(total) if separable else 0.0
    unit = workspace.curvature * min(1, _FEW_ROWS / total)
    many = total >= _VERY_MANY_ROWS or total >= max(_MANY_ROWS, workspace.problem.design.shape[1])
    grid = [float(f"{ridge * unit:.2g}") for ridge in _TUNED[many:]]
    return (least, *(ridge for ridge in grid if ridge > 2 * least))

"""The penalties that `alpha` multiplies, and their solvers."""

from dataclasses import dataclass

from l0reg.options.checks import check_choice, check_flag, check_integer, check_number
from l0reg.options.subset import Auto


@dataclass(frozen=True)
class L0:
    """The number of selected columns: ``penalty="l0"``.

    A term of m columns whose coefficients have the norm t > 0 costs ``alpha m + l1 sqrt(m) t``.
    With the call's `ridge` this is L0L2.

    Parameters
    ----------
    l1 : float, default 0
        A lasso on top of the count, which makes it L0L1.

    References
    ----------
    Hazimeh and Mazumder, "Fast best subset selection: coordinate descent and local combinatorial
    optimization algorithms".
    """

    l1: float = 0.0

    def __post_init__(self) -> None:
        check_number("l1", self.l1)

    @property
    def shrinks(self) -> bool:
        """Whether the penalty moves the coefficients that it selects."""
        return bool(self.l1 > 0)


class _Shrinking:
    shrinks = True  # see `L0.shrinks`


@dataclass(frozen=True)
class Lasso(_Shrinking):
    """``penalty="lasso"``, which has no settings."""


@dataclass(frozen=True)
class MCP(_Shrinking):
    """The minimax concave penalty: ``penalty="mcp"``.

    With ``a = alpha sqrt(m)``, a term of m columns and norm t costs ``a t - t^2 / (2 gamma)`` up to
    ``t = gamma a``, and no more beyond.

    Parameters
    ----------
    gamma : float, default 3
        Above 1. The larger it is, the nearer the penalty is to the lasso.

    References
    ----------
    Zhang, "Nearly unbiased variable selection under minimax concave penalty".
    """

    gamma: float = 3.0

    def __post_init__(self) -> None:
        check_number("gamma", self.gamma, low=1, strict=True)


@dataclass(frozen=True)
class SCAD(_Shrinking):
    """The smoothly clipped absolute deviation: ``penalty="scad"``.

    With ``a = alpha sqrt(m)``, a term of m columns and norm t costs
    ``a t - max(t - a, 0)^2 / (2 (gamma - 1))`` up to ``t = gamma a``, and no more beyond.

    Parameters
    ----------
    gamma : float, default 3.7
        Above 2. The larger it is, the nearer the penalty is to the lasso.

    References
    ----------
    Fan and Li, "Variable selection via nonconcave penalized likelihood and its oracle properties".
    """

    gamma: float = 3.7

    def __post_init__(self) -> None:
        check_number("gamma", self.gamma, low=2, strict=True)


@dataclass(frozen=True)
class CD:
    """Coordinate descent: ``solver="cd"``.

    For the lasso, MCP and SCAD it cycles over a quadratic model of the loss. For "l0" it is PGCCD:
    the quarter of the terms with the largest gradients go first, passes keep to the support once ten
    have left it unchanged, and a full pass ends the search, at a coordinate-wise minimum.

    Parameters
    ----------
    exchanges : bool, default False
        For "l0": CPSI(1). Exchange one term for another with the other coefficients held, and solve
        again, until no exchange helps.
    path : {"decreasing", "increasing", "adaptive"}, optional
        For "l0": the order in which alphas are visited. By default decreasing.
    tol : float, optional
        For "l0", the relative change in the objective at which passes stop: 1e-7. Otherwise the
        distance from stationarity, relative to the null model's gradient: 1e-10.
    max_iter : int, default 100000
        The most passes in one run. An alpha is run again if a check admits more columns.

    References
    ----------
    Breheny and Huang, "Coordinate descent algorithms for nonconvex penalized regression, with
    applications to biological feature selection"; Hazimeh and Mazumder, "Fast best subset selection:
    coordinate descent and local combinatorial optimization algorithms".
    """

    exchanges: bool = False
    path: str | None = None
    tol: float | None = None
    max_iter: int = 100_000

    def __post_init__(self) -> None:
        _check_search(self.exchanges, self.path)
        _check_stopping(1e-7 if self.tol is None else self.tol, self.max_iter)


@dataclass(frozen=True)
class NSPG:
    """Nonmonotone spectral proximal gradient for "l0": ``solver="nspg"``, "nspgh", "vmnspg", "nspg+cd".

    With s and y the last changes in the coefficients and the gradient, the steps come from
    ``BB1 = s's / s'y`` and ``BB2 = s'y / y'y``. A step must only beat the worst of the last 15
    objectives, and the best iterate is returned.

    Parameters
    ----------
    step : {"primal", "hybrid", "diagonal"}, default "primal"
        BB1, which is NSPG; BB2 if ``BB1 < 2 BB2`` and else ``BB1 - BB2 / 2``, which is NSPGH; or a
        step for each term between the two, which is VMNSPG.
    cd : bool, default False
        Follow it by PGCCD, so that it ends at a coordinate-wise minimum.
    exchanges : bool, default False
        CPSI(1), as in `CD`.
    path : {"decreasing", "increasing", "adaptive"}, optional
        The order in which alphas are visited. By default increasing, or adaptive with `cd`.
    tol : float, default 1e-7
        The relative change in the objective at which it stops.
    max_iter : int, default 10000
        The most iterations in one run.

    References
    ----------
    Barbosa and Silva, "Relaxing smoothness conditions for non-monotone optimization methods applied to
    discontinuous composite problems"; Kanzow and Mehlitz, "Convergence properties of monotone and
    nonmonotone proximal gradient methods revisited".
    """

    step: str = "primal"
    cd: bool = False
    exchanges: bool = False
    path: str | None = None
    tol: float = 1e-7
    max_iter: int = 10_000

    def __post_init__(self) -> None:
        check_choice("step", self.step, SPECTRAL_VARIANTS)
        check_flag("cd", self.cd)
        _check_search(self.exchanges, self.path)
        _check_stopping(self.tol, self.max_iter)


@dataclass(frozen=True)
class AG:
    """Accelerated gradient for the lasso, MCP and SCAD: ``solver="ag"``, or "ista" without momentum.

    The penalty's concave part joins the loss, and L is their Lipschitz constant. Iteration k is ::

        mid = (1 - a_k) ag + a_k x;   g = gradient at mid
        x = soft(x - d_k g, d_k alpha);   ag = soft(mid - w g, w alpha)

    Parameters
    ----------
    momentum : {"optimal", "ghadimi-lan", "none"}, default "optimal"
        "optimal" has ``a_1 = 1``, ``a_{k+1} = 2 / (1 + sqrt(1 + 4 / a_k^2))``, ``w = 2 / (3L)`` and
        ``d_k = w / a_k``. "ghadimi-lan" has ``a_k = 2 / (k + 1)``, ``w = 1 / (2L)`` and ``d_k = k w / 2``.
        "none" is ISTA, with ``w = 1 / L``.
    restart : bool, default True
        Begin again at k = 1 whenever the momentum points uphill. The paper does not; without it the
        iterates circle the solution for a long time.
    tol : float, default 1e-9
        The distance from stationarity at which it stops, relative to the null model's gradient.
    max_iter : int, default 100000
        The most iterations in one run. An alpha is run again if a check admits more columns.

    References
    ----------
    Yang, Asgharian and Bhatnagar, "Accelerated gradient methods for sparse statistical learning with
    nonconvex penalties"; Ghadimi and Lan, "Accelerated gradient methods for nonconvex nonlinear and
    stochastic programming".
    """

    momentum: str = "optimal"
    restart: bool = True
    tol: float = 1e-9
    max_iter: int = 100_000

    def __post_init__(self) -> None:
        check_choice("momentum", self.momentum, ("optimal", "ghadimi-lan", "none"))
        check_flag("restart", self.restart)
        _check_stopping(self.tol, self.max_iter)


def _check_search(exchanges: bool, path: str | None) -> None:
    check_flag("exchanges", exchanges)
    if path is not None:
        check_choice("path", path, ("decreasing", "increasing", "adaptive"))


def _check_stopping(tol: float, max_iter: int) -> None:
    check_number("tol", tol, high=1, strict=True)
    check_integer("max_iter", max_iter, 1, max_power_of_ten=9)


AlphaPenalty = L0 | Lasso | MCP | SCAD
PenalisedSolver = Auto | CD | NSPG | AG

SPECTRAL_VARIANTS = {"primal": "nspg", "hybrid": "nspgh", "diagonal": "vmnspg"}
PENALTIES = {"subset": None, "l0": L0(), "mcp": MCP(), "scad": SCAD(), "lasso": Lasso()}
L0_SOLVERS: dict[str, PenalisedSolver] = {
    "auto": Auto(),
    "cd": CD(),
    **{name: NSPG(step) for step, name in SPECTRAL_VARIANTS.items()},
    "nspg+cd": NSPG(cd=True),
}
SHRINKING_SOLVERS: dict[str, PenalisedSolver] = {"auto": Auto(), "ag": AG(), "ista": AG("none"), "cd": CD()}

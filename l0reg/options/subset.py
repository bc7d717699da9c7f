"""The option classes of the solvers for a limit on the number of terms, and what each solver can do."""

from dataclasses import dataclass, replace
from typing import Literal

from l0reg.options.checks import check_choice, check_flag, check_integer, check_number


@dataclass(frozen=True)
class Traits:
    """All that the package needs to know of a solver, so that nothing else tests which one it is."""

    #: Its name in the summary, and its name over several sizes if that differs.
    name: str = ""
    path_name: str = ""
    #: The terms that it selects do not depend on the columns' scales.
    scale_invariant: bool = False
    #: It keeps to bounds and to a hierarchy.
    honours_constraints: bool = False
    #: It can search columns that are never all formed: wide factors' dummies, and the pieces of `shapes`.
    implicit_columns: bool = False
    #: One size takes so few passes over the design that a Gram matrix may not pay.
    few_passes: bool = False
    #: Whether branch and bound follows the search: only where it is cheap, or until `time_limit`.
    proofs: Literal["quick", "exact"] | None = None
    time_limit: float = 0.0
    #: The effort of a long second stage of restarts, or 0 for none.
    effort: float = 0.0
    #: A cheaper solver that stands in for it on resamples, whose proofs nobody would read.
    on_resamples: "SubsetSolver | None" = None


class SubsetSolver:
    """The base of the option classes. `_traits` is private because their public members are frozen."""

    @property
    def _traits(self) -> Traits:
        return Traits(type(self).__name__)


@dataclass(frozen=True)
class Auto(SubsetSolver):
    """The default search under a size limit: ``solver="auto"``.

    It adds a term at a time, and exchanges terms, with every coefficient re-optimised, until no exchange
    helps. Where the answer is in doubt it restarts, until the restarts agree or their budget is spent.

    Parameters
    ----------
    prove : bool, default True
        Finish with branch and bound where there are so few terms that it is sure to be quick.
    """

    prove: bool = True

    def __post_init__(self) -> None:
        check_flag("prove", self.prove)

    @property
    def _traits(self) -> Traits:
        return Traits(
            "auto",
            scale_invariant=True,
            honours_constraints=True,
            implicit_columns=True,
            proofs="quick" if self.prove else None,
            on_resamples=Auto(prove=False),
        )


@dataclass(frozen=True)
class Thorough(SubsetSolver):
    """The default search, and then a much longer one: ``solver="thorough"``.

    It has the default's restarts, with hundreds of times their budget. Some start from the best of all
    pairs of terms that could replace two of the model's, so it finds terms that help only together.
    No size ends worse than under ``"auto"``.

    Parameters
    ----------
    effort : float, default 1
        Multiplies the work: at 1, up to about a second for one size on data of a million entries,
        and about eight times that for a path. Work is counted, not timed, so a call repeats exactly.

    References
    ----------
    Glover, "Tabu search, part I".
    """

    effort: float = 1.0

    def __post_init__(self) -> None:
        check_number("effort", self.effort, high=1e9, strict=True)

    @property
    def _traits(self) -> Traits:
        return replace(Auto()._traits, name="thorough", effort=self.effort, on_resamples=None)


@dataclass(frozen=True)
class SDARL(SubsetSolver):
    """Support detection and root finding with a line search: ``solver="sdarl"``.

    With F the mean loss and d = -grad F, it refits on the active set A and moves to the largest
    entries A' of ``|b + tau d|``, for the first tau in 1, nu, nu^2, ... (times `tau`) with ::

        F((b + tau d) on A') - F(b) <= -sigma tau |d on A' minus A|^2

    Over several sizes each fit starts from the last, which is ASDARL.

    Parameters
    ----------
    line_search : bool, default True
        False holds the step at `tau`. That is SDAR, or GSDAR for a GLM, and it can cycle.
    nu : float, default 0.9
    sigma : float, default 0.1
    max_iter : int, default 100
        The most active sets to visit at one size.
    tau : float, default 1
        The first step tried. The gradient of a mean logistic loss is small, so from 1 a binomial search
        seldom leaves its first active set; ``tau=n`` steps on the summed loss, and moves further.

    References
    ----------
    Li, Jiao, Lu and Kang, "A data-driven line search rule for support recovery in
    high-dimensional data analysis".
    """

    line_search: bool = True
    nu: float = 0.9
    sigma: float = 0.1
    max_iter: int = 100
    tau: float = 1.0

    def __post_init__(self) -> None:
        check_flag("line_search", self.line_search)
        check_number("nu", self.nu, high=1, strict=True)
        check_number("sigma", self.sigma, high=0.5, strict=True)
        check_integer("max_iter", self.max_iter, 1)
        check_number("tau", self.tau, low=1e-12, high=1e12)

    @property
    def _traits(self) -> Traits:
        return (
            Traits("SDARL", "ASDARL", few_passes=True)
            if self.line_search
            else Traits("SDAR", few_passes=True)
        )


@dataclass(frozen=True)
class SlowKill(SubsetSolver):
    """Slow kill: ``solver="slowkill"``, or ``"iht"`` for constant cooling.

    From b = 0, step t moves to ``b - gradient / rho``, keeps the q_t largest terms and divides them
    by ``1 + eta_t``. A line search sets rho, and q_t falls from about p/2 to the size q. The
    columns that survive are refitted.

    Parameters
    ----------
    steps : int, default 100
        T, the number of steps.
    cooling : {"inverse", "sigmoidal", "constant"}, default "inverse"
        ``q_t = q + (T - t) / (t T / (p - q) + 2T / (p - 2q))``; or
        ``q_t = q + (p - q) / (1 + exp(t log(2p) / T))``; or ``q_t = q``, which is iterative
        hard thresholding. For p <= 2q, where the first is undefined, it starts half way from p to q.
        The paper leaves the second's constants open.
    shrinkage : float, default 50
        eta_0, the ridge during the last steps, on the scale of the summed loss. The refit uses the
        call's `ridge` instead.
    squeeze : bool, default True
        Discard the zero columns each time q_t passes p / 2^j.

    References
    ----------
    She, Shen and Barbu, "Slow kill for big data learning".
    """

    steps: int = 100
    cooling: str = "inverse"
    shrinkage: float = 50.0
    squeeze: bool = True

    def __post_init__(self) -> None:
        check_integer("steps", self.steps, 1)
        check_choice("cooling", self.cooling, ("inverse", "sigmoidal", "constant"))
        check_number("shrinkage", self.shrinkage)
        check_flag("squeeze", self.squeeze)

    @property
    def _traits(self) -> Traits:
        return Traits("IHT" if self.cooling == "constant" else "slow kill")


@dataclass(frozen=True)
class Exact(SubsetSolver):
    """Branch and bound from the default search's answer: ``solver="exact"``.

    No subset of a set of terms has a lower objective than the whole set, and a ridge bounds what any
    term can gain, so most subsets are never fitted. If the search finishes, ``fit.optimal`` is true.
    If not, ``fit.gap`` says how much better another subset could be.

    Parameters
    ----------
    time_limit : float, default 60
        Seconds for the whole call's proofs. After that it returns the best so far, and warns.

    References
    ----------
    Furnival and Wilson, "Regressions by leaps and bounds"; Liu, Rosen, Zhong and Rudin, "OKRidge:
    scalable optimal k-sparse ridge regression".
    """

    time_limit: float = 60.0

    def __post_init__(self) -> None:
        check_number("time_limit", self.time_limit)

    @property
    def _traits(self) -> Traits:
        return replace(
            Auto()._traits, name="exact", implicit_columns=False, proofs="exact", time_limit=self.time_limit
        )


#: What ``solver=`` may name. `SEARCHES` in search/subset/path.py gives each class its search.
SUBSET_SOLVERS: dict[str, SubsetSolver] = {
    "auto": Auto(),
    "thorough": Thorough(),
    "sdarl": SDARL(),
    "slowkill": SlowKill(),
    "iht": SlowKill(cooling="constant"),
    "exact": Exact(),
}

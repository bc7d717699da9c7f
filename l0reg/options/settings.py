"""A call's options, checked against each other and in one form."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0reg.options.checks import check_choice, check_flag, check_integer, check_number
from l0reg.options.criteria import CV, EBIC, PIC, Criterion, Holdout
from l0reg.options.penalised import (
    CD,
    L0,
    L0_SOLVERS,
    PENALTIES,
    SHRINKING_SOLVERS,
    AlphaPenalty,
    PenalisedSolver,
)
from l0reg.options.shapes import Shapes
from l0reg.options.subset import SUBSET_SOLVERS, SubsetSolver, Traits


@dataclass(frozen=True)
class Settings:
    """None stands for "automatic"; a `penalty` of None is "subset", the limit on the number of terms."""

    penalty: AlphaPenalty | None
    solver: SubsetSolver | PenalisedSolver
    sizes: tuple[int, ...] | None  # ascending
    alphas: tuple[float, ...] | None  # descending
    max_size: int | None
    ridges: tuple[float, ...] | None  # ascending
    criterion: Criterion
    standardize: bool
    n_jobs: int | None
    random_state: int
    progress: bool | str
    #: The path is a screen for terms, so models that the criterion cannot choose matter too.
    screens: bool = False
    shapes: Shapes | None = None
    #: When `select` began, by `time.monotonic`. All its rounds and folds share one time limit from then.
    started: float = 0.0

    @property
    def traits(self) -> Traits:
        """What the solver can do in a search for subsets. A solver for alphas has none of the abilities."""
        return self.solver._traits if isinstance(self.solver, SubsetSolver) else Traits()

    @property
    def selects_subsets(self) -> bool:
        """Whether only the choice of terms is searched, by methods that no column's scale affects."""
        return self.penalty in (None, L0()) and self.traits.scale_invariant

    @property
    def holds_out(self) -> bool:
        return isinstance(self.criterion, CV | Holdout)


def resolve_settings(
    penalty: Any,
    size: Any,
    alpha: Any,
    max_size: Any,
    ridge: Any,
    solver: Any,
    criterion: Any,
    standardize: Any,
    n_jobs: Any,
    random_state: Any,
    progress: Any,
) -> Settings:
    """Check the options of `l0glm` and `l0fit` that do not depend on the data."""
    if not isinstance(penalty, AlphaPenalty):
        penalty = PENALTIES[check_choice("penalty", penalty, PENALTIES, ", or an L0(), MCP() or SCAD()")]
    if penalty is None and alpha is not None:
        raise ValueError("alpha is not used by penalty='subset': give size, or a penalty such as 'l0'.")
    solver = _solver_for(penalty, solver)
    if penalty is not None and size is not None:
        raise ValueError("size is used only by penalty='subset': give alpha or max_size instead.")
    if max_size is not None and (size is not None or alpha is not None):
        given = "size" if size is not None else "alpha"
        raise ValueError(f"max_size is for an automatic path, so it cannot be given with {given}.")
    if n_jobs is not None and check_integer("n_jobs", n_jobs, -(2**16)) == 0:
        raise ValueError("n_jobs cannot be 0: use 1 for one thread, or None for every core.")
    return Settings(
        penalty,
        solver,
        None if size is None else _ascending("size", size, check_integer),
        None if alpha is None else _ascending("alpha", alpha, check_number)[::-1],
        None if max_size is None else check_integer("max_size", max_size, 0),
        None if isinstance(ridge, str) and ridge == "auto" else _ascending("ridge", ridge, check_number),
        _criterion(criterion),
        check_flag("standardize", standardize),
        n_jobs,
        _seed(random_state),
        progress if isinstance(progress, str) and progress == "auto" else check_flag("progress", progress),
    )


def check_penalty_options(settings: Settings, penalty_factor: Any, hierarchy: Any = False) -> None:
    """Refuse the options about terms that the penalty has no use for."""
    if settings.penalty is None and penalty_factor is not None:
        raise ValueError(
            "penalty_factor multiplies alpha, which penalty='subset' lacks. Give a penalty such as 'l0' or "
            "'lasso', or use keep."
        )
    if check_flag("hierarchy", hierarchy) and settings.penalty is not None:
        raise ValueError("hierarchy=True works only with penalty='subset'.")


def with_shapes(settings: Settings, shapes: Any, **on_terms: Any) -> Settings:
    """Add `shapes`, and refuse the options `on_terms`, since the search has yet to make any terms."""
    if not isinstance(shapes, Shapes | bool | np.bool_):
        raise TypeError(f"shapes must be True, False or a Shapes, not {shapes!r}.")
    if not shapes:
        return settings
    if settings.penalty is not None or not settings.traits.implicit_columns:
        raise ValueError("shapes works only with penalty='subset', and solver='auto' or 'thorough'.")
    if given := [name for name, value in on_terms.items() if value is not None]:
        hint = " Shapes(monotone=) fixes the direction of an effect." * ("bounds" in given)
        raise ValueError(f"{given[0]} cannot be used with shapes.{hint}")
    return replace(settings, shapes=shapes if isinstance(shapes, Shapes) else Shapes())


def _solver_for(penalty: AlphaPenalty | None, solver: Any) -> SubsetSolver | PenalisedSolver:
    """The option object for a solver's name, or the given object if it suits the penalty."""
    name = next(name for name, default in PENALTIES.items() if isinstance(penalty, type(default)))
    solvers: Mapping[str, SubsetSolver | PenalisedSolver]
    solvers = SUBSET_SOLVERS if name == "subset" else L0_SOLVERS if name == "l0" else SHRINKING_SOLVERS
    if not any(isinstance(solver, type(default)) for default in solvers.values()):
        return solvers[check_choice("solver", solver, solvers, f" for penalty={name!r}")]
    if isinstance(solver, CD) and name != "l0" and (solver.exchanges or solver.path):
        raise ValueError(f"CD's exchanges and path are for penalty='l0', not penalty={name!r}.")
    return solver


def _ascending(name: str, value: Any, check: Callable[[str, Any, int], float]) -> tuple[Any, ...]:
    """The distinct values of a scalar or a flat sequence. `check` sees that each is at least 0."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    values = [value] if isinstance(value, str | bytes) or not isinstance(value, Collection) else list(value)
    if not values:
        raise ValueError(f"{name} is empty: give at least one value.")
    return tuple(sorted({check(name, one, 0) for one in values}))


def _criterion(criterion: Any) -> Criterion:
    if isinstance(criterion, EBIC | PIC | CV | Holdout):
        return criterion
    names = ("auto", "hbic", "pic", "ebic", "bic", "aic", "cv")
    name = check_choice("criterion", criterion, names, ", or a CV, EBIC, PIC or Holdout")
    return CV() if name == "cv" else PIC() if name == "pic" else name


def _seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return check_integer("random_state", random_state, 0)

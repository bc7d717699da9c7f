"""A call's options, checked against each other and in one form."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0reg.options.checks import check_choice, check_flag, check_integer, check_number, one_or_many
from l0reg.options.criteria import CV, EBIC, INFORMATION_CRITERIA, PIC, Criterion, Holdout
from l0reg.options.penalised import CD, L0, NSPG, AlphaPenalty, PenalisedSolver, resolve_penalised
from l0reg.options.shapes import Shapes
from l0reg.options.subset import SDARL, SUBSET_SOLVERS, Auto, SlowKill, SubsetSolver, Thorough


@dataclass(frozen=True)
class Settings:
    """None stands for "automatic", and for `penalty` it stands for the size limit."""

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

    @property
    def selects_subsets(self) -> bool:
        """Whether only the choice of terms is searched, by methods that no column's scale affects."""
        plain = self.penalty is None or self.penalty == L0()
        return plain and not isinstance(self.solver, SDARL | SlowKill | CD | NSPG)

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
    if isinstance(penalty, str) and penalty == "subset":
        if alpha is not None:
            raise ValueError("alpha is not used by penalty='subset': give size, or a penalty such as 'l0'.")
        penalty = None
        if not isinstance(solver, SubsetSolver):
            solver = SUBSET_SOLVERS[check_choice("solver", solver, SUBSET_SOLVERS, " for penalty='subset'")]
    else:
        penalty, solver = resolve_penalised(penalty, solver)
        if size is not None:
            raise ValueError("size is used only by penalty='subset': give alpha or max_size instead.")
    if max_size is not None and (size is not None or alpha is not None):
        given = "size" if size is not None else "alpha"
        raise ValueError(f"max_size is for an automatic path, so it cannot be given with {given}.")
    if n_jobs is not None and check_integer("n_jobs", n_jobs, -(2**16)) == 0:
        raise ValueError("n_jobs cannot be 0: use 1 for one thread, or None for every core.")
    return Settings(
        penalty,
        solver,
        None
        if size is None
        else tuple(sorted({check_integer("size", k, 0) for k in one_or_many("size", size)})),
        None if alpha is None else _numbers("alpha", alpha)[::-1],
        None if max_size is None else check_integer("max_size", max_size, 0),
        None if isinstance(ridge, str) and ridge == "auto" else _numbers("ridge", ridge),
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
    """`on_terms` are the options that name terms, which pieces are not until the search has made them."""
    if not isinstance(shapes, Shapes | bool | np.bool_):
        raise TypeError(f"shapes must be True, False or a Shapes, not {shapes!r}.")
    if not shapes:
        return settings
    if settings.penalty is not None or not isinstance(settings.solver, Auto | Thorough):
        raise ValueError("shapes works only with penalty='subset', and solver='auto' or 'thorough'.")
    if given := [name for name, value in on_terms.items() if value is not None]:
        hint = " Shapes(monotone=) fixes the direction of an effect." * ("bounds" in given)
        raise ValueError(f"{given[0]} cannot be used with shapes.{hint}")
    return replace(settings, shapes=shapes if isinstance(shapes, Shapes) else Shapes())


def _numbers(name: str, value: Any) -> tuple[float, ...]:
    return tuple(sorted({check_number(name, number) for number in one_or_many(name, value)}))


def _criterion(criterion: Any) -> Criterion:
    if isinstance(criterion, EBIC | PIC | CV | Holdout):
        return criterion
    name = check_choice(
        "criterion", criterion, (*INFORMATION_CRITERIA, "cv"), ", or a CV, EBIC, PIC or Holdout"
    )
    return CV() if name == "cv" else PIC() if name == "pic" else name


def _seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return check_integer("random_state", random_state, 0)

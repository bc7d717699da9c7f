"""Information criteria. docs/methods.md has the formulas."""

import math
from collections.abc import Callable

import numpy as np

from l0reg.core.problem import Problem
from l0reg.options.criteria import EBIC, PIC
from l0reg.utils.arrays import Floats, Ints

# PIC's published weights, for least squares and for other losses.
_PIC_WEIGHT, _PIC_WEIGHT_OTHERWISE = 2.0, 2.4
# Under shapes, the k-th piece is charged this over k besides. Once a few are in, more are likely.
_FOR_FIRST_PIECE = 16.0
# Beyond so many rows a doubtful piece adds next to nothing to a prediction, and more is asked of each.
_AMPLE_ROWS = 5000


def perfect_share(problem: Problem) -> float:
    """A deviance this far below the null model's is rounding error, which no larger model may win by."""
    return 1e-24 if problem.family.least_squares else 1e-14


def log_subsets(p: float, size: int) -> float:
    """log C(p, size). A difference of log-gammas would lose its digits for a large p."""
    counts = np.arange(1.0, size + 1)
    return float(np.log((p + 1 - counts) / counts).sum())


def entry_charge(n_variables: int, n: float, k: int) -> float:
    """What the default criterion asks of the k-th piece of a model with shapes, beside its own charge."""
    return (
        2 * math.log((n_variables + k - 1) / k) + _FOR_FIRST_PIECE / k + 2 * math.log(max(n / _AMPLE_ROWS, 1))
    )


class InformationCriterion:
    """The misfit, plus `per_coefficient` for each coefficient, plus a charge for the search."""

    def __init__(
        self,
        kind: str | EBIC | PIC,
        problem: Problem,
        null_deviance: float,
        null_eta: Callable[[], Floats],
        n_kept: int,
    ) -> None:
        self.kind, self.problem, family = EBIC() if kind == "ebic" else kind, problem, problem.family
        self.n, self.m = family.sample_size(problem.y, problem.weights), family.n_predictors
        searched = problem.screening.n_variables if problem.screening else len(problem.terms)
        self.p = max(searched, 1)
        if isinstance(kind, EBIC) and kind.candidates is not None:
            if kind.candidates < searched:
                raise ValueError(
                    f"EBIC(candidates={kind.candidates}) counts the terms before any screening, so it cannot "
                    f"be less than the {searched} that are searched."
                )
            self.p = kind.candidates
        if isinstance(kind, PIC) and kind.form == "fractional" and not family.least_squares:
            raise ValueError(f"PIC(form='fractional') is for the gaussian family, not {family.name}.")
        self.floor = max(perfect_share(problem) * null_deviance, 1e-300)
        #: If not 0, the misfit counts only the rows that a model's columns leave of so many. Otherwise a
        #: model that nearly interpolates would win by its tiny residuals.
        self.spare_rows = 0.0
        if kind == "auto" and family.misfit_is_log_scale:
            self.spare_rows = max(self.n - n_kept - 1, 1e-9)
            self._null_misfit = self._misfit(null_deviance, null_eta() if family.has_nuisance else None)

    @property
    def name(self) -> str:
        if isinstance(self.kind, EBIC):
            changed = [f"gamma={self.kind.gamma:g}"] * (self.kind.gamma != 1)
            changed += [f"of {self.p:,}"] * (self.kind.candidates is not None)
            return f"EBIC ({', '.join(changed)})" if changed else "EBIC"
        if isinstance(self.kind, PIC):
            return "PIC"
        return "auto (EBIC)" if self.kind == "auto" else self.kind.upper()

    @property
    def per_coefficient(self) -> float:
        log_n = math.log(max(self.n, 1))
        if isinstance(self.kind, PIC):
            usual = _PIC_WEIGHT if self.problem.family.least_squares else _PIC_WEIGHT_OTHERWISE
            return self.kind.weight or usual
        if self.kind == "hbic":
            return math.log(max(log_n, 1.01)) * max(math.log(self.p), 1)
        return 2.0 if self.kind == "aic" else log_n

    def __call__(self, deviance: float, terms: Ints, df: int, eta: Floats | None) -> float:
        """For `terms` of `df` columns in all."""
        size, screening, p = len(terms), self.problem.screening, self.p
        misfit, charge = self._misfit(deviance, eta), self.m * df * self.per_coefficient
        if self.spare_rows:
            misfit = (misfit - self._null_misfit) * max(self.spare_rows - df, 0) / self.n
        if screening:
            charge += float(screening.charges[terms].sum())
            if self.kind == "auto":
                entries = sum(entry_charge(p, self.n, k + 1) for k in range(size))
                return misfit + charge - size * self.per_coefficient + entries
            p += max(size - 1, 0)  # a variable can be chosen again
        if isinstance(self.kind, PIC):
            charge += self.per_coefficient * size * math.log(math.e * p / max(size, 1))
            if self.problem.family.least_squares and charge >= self.m * self.n:
                return math.inf
            if self.kind.form == "fractional":
                return max(deviance, self.floor) / (self.m * self.n - charge)
        elif isinstance(self.kind, EBIC) or self.kind == "auto":
            charge += 2 * getattr(self.kind, "gamma", 1) * log_subsets(p, size)
        return misfit + charge

    def _misfit(self, deviance: float, eta: Floats | None) -> float:
        problem = self.problem
        return problem.family.misfit(problem.y, problem.weights, max(deviance, self.floor), eta)

"""Information criteria. docs/methods.md has the formulas."""

import math
from collections.abc import Callable

from l0reg.arrays import Floats
from l0reg.families.gaussian import Gaussian
from l0reg.families.huber import Huber
from l0reg.options.criteria import PIC
from l0reg.problem import Problem

# Residuals this far below the null model's are rounding error, which no larger model may win by.
PERFECT = 1e-14


class InformationCriterion:
    def __init__(
        self,
        kind: str | PIC,
        problem: Problem,
        null_deviance: float,
        null_eta: Callable[[], Floats],
        n_kept: int,
    ) -> None:
        self.kind, self.problem, self.n_kept = kind, problem, n_kept
        family = problem.family
        self.gaussian = isinstance(family, Gaussian)
        self.n, self.m = family.sample_size(problem.y, problem.weights), family.n_predictors
        self.p = max(len(problem.terms), 1)
        self.floor = max(PERFECT * null_deviance, 1e-300)
        self.null_deviance = max(null_deviance, self.floor)
        # Huber's misfit has a free scale too, so `auto` corrects it as it does the gaussian one.
        self._null_misfit = None
        if isinstance(family, Huber):
            self._null_misfit = family.misfit(problem.y, problem.weights, null_deviance, null_eta())
        if isinstance(kind, PIC) and kind.form == "fractional" and not self.gaussian:
            raise ValueError(f"PIC(form='fractional') is for the gaussian family, not {family.name}.")

    @property
    def name(self) -> str:
        if isinstance(self.kind, PIC):
            return "PIC"
        return "auto (EBIC)" if self.kind == "auto" else self.kind.upper()

    def __call__(self, deviance: float, size: int, df: int, eta: Floats | None) -> float:
        """For `size` terms of `df` columns in all."""
        n, m, p, problem = self.n, self.m, self.p, self.problem
        deviance = max(deviance, self.floor)
        if self.kind == "auto" and self.gaussian:
            fit = m * max(n - df - self.n_kept - 1, 0) * math.log(deviance / self.null_deviance)
        else:
            fit = problem.family.misfit(problem.y, problem.weights, deviance, eta)
            if self.kind == "auto" and self._null_misfit is not None:
                fit = (fit - self._null_misfit) * max(n - df - self.n_kept - 1, 0) / n
        log_n = math.log(max(n, 1))
        if isinstance(self.kind, PIC):
            weight = self.kind.weight or (2.0 if self.gaussian else 2.4)
            charge = weight * (m * df + (size * math.log(math.e * p / size) if size else 0))
            if self.gaussian and charge >= m * n:
                return math.inf
            return deviance / (m * n - charge) if self.kind.form == "fractional" else fit + charge
        if self.kind == "aic":
            return fit + 2 * m * df
        if self.kind == "hbic":
            return fit + m * df * math.log(max(log_n, 1.01)) * max(math.log(p), 1)
        subsets = math.lgamma(p + 1) - math.lgamma(size + 1) - math.lgamma(p - size + 1)
        return fit + m * df * log_n + (0 if self.kind == "bic" else 2 * subsets)

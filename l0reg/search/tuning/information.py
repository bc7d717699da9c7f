"""Information criteria: a misfit, plus a charge for each coefficient, plus a charge for the search.

For n rows and k of p terms, the charges for a coefficient and for the search are: AIC, 2 and none; BIC, log n
and none; HBIC, log(log n) log p and none; EBIC, log n and 2 gamma log C(p, k); PIC, A and A k log(e p / k).
The default is EBIC with a corrected misfit. docs/methods.md gives the sources.
"""

import math
from collections.abc import Callable

import numpy as np

from l0reg.core.problem import Problem
from l0reg.options.criteria import EBIC, PIC
from l0reg.utils.arrays import Floats, Ints


def perfect_share(problem: Problem) -> float:
    """This share of the deviance with no term at all is rounding error. No larger model may win by that."""
    return 1e-24 if problem.family.least_squares else 1e-14


def log_subsets(p: float, size: int) -> float:
    """log C(p, size). A difference of log-gammas would lose its digits for a large p."""
    counts = np.arange(1.0, size + 1)
    return float(np.log((p + 1 - counts) / counts).sum())


def entry_charge(n_variables: int, n: float, k: int) -> float:
    """What the default criterion asks of the k-th piece of a model with shapes, beside its own charge.

    The first part is the step in EBIC's charge if variables can be chosen again. The second fades, since
    once a few pieces are in, more are likely. The third is for many rows, where a doubtful piece adds
    next to nothing to a prediction.
    """
    return 2 * math.log((n_variables + k - 1) / k) + 16 / k + 2 * math.log(max(n / 5000, 1))


class InformationCriterion:
    """Called with a model, it gives the criterion.

    The null model has the `n_kept` columns that are in every model. `deviance_scale` is the deviance without
    even those.
    """

    def __init__(
        self,
        kind: str | EBIC | PIC,
        problem: Problem,
        null_deviance: float,
        deviance_scale: float,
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
        self.floor = max(perfect_share(problem) * deviance_scale, 1e-300)
        #: If not 0, the null model's residual degrees of freedom. The misfit n log(RSS) then becomes
        #: (residual_df - df) log(RSS / null RSS), so that a model cannot win by nearly interpolating.
        self.residual_df = 0.0
        if kind == "auto" and family.misfit_is_log_scale:
            self.residual_df = max(self.n - n_kept - 1, 1e-9)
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
            return self.kind.weight or (2.0 if self.problem.family.least_squares else 2.4)  # as published
        if self.kind == "hbic":
            return math.log(max(log_n, 1.01)) * max(math.log(self.p), 1)
        return 2.0 if self.kind == "aic" else log_n

    def __call__(self, deviance: float, terms: Ints, df: int, eta: Floats | None) -> float:
        """For `terms` of `df` columns in all. `eta` is needed only if the family has a nuisance parameter."""
        size, screening, p = len(terms), self.problem.screening, self.p
        misfit, charge = self._misfit(deviance, eta), self.m * df * self.per_coefficient
        if self.residual_df:
            misfit = (misfit - self._null_misfit) * max(self.residual_df - df, 0) / self.n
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

"""The criteria that have settings of their own."""

from dataclasses import dataclass, field
from numbers import Number
from typing import Any

from l0reg.options.checks import check_choice, check_integer, check_number

METRICS = ("deviance", "mse", "mae", "misclassification", "auc", "concordance")


@dataclass(frozen=True)
class PIC:
    """The predictive information criterion: ``criterion="pic"``.

    With k of p terms selected, df columns, m responses and n rows, ``P = m df + k log(e p / k)``.
    The criterion is ``fit + A P``. Gaussian models with ``A P >= m n`` are ruled out.

    Parameters
    ----------
    weight : float, optional
        A. By default 2 for gaussian and 2.4 for other families. With several responses 2 is too
        little, and the choice runs to the limit; try 3.
    form : {"log", "fractional"}, default "log"
        "fractional" is ``RSS / (m n - A P)``, for the gaussian family.

    References
    ----------
    She and Tran, "On cross-validation for sparse reduced rank regression"; She, Shen and Barbu,
    "Slow kill for big data learning".
    """

    weight: float | None = None
    form: str = "log"

    def __post_init__(self) -> None:
        if self.weight is not None:
            check_number("weight", self.weight, strict=True)
        check_choice("form", self.form, ("log", "fractional"))


@dataclass(frozen=True)
class EBIC:
    """The extended Bayesian information criterion: ``criterion="ebic"``.

    With k of p terms selected, df coefficients and n rows, it is ``fit + df log(n) + 2 gamma log C(p, k)``.

    Parameters
    ----------
    gamma : float, default 1
        The weight of the charge for the search. At 0 this is BIC.
    candidates : int, optional
        p, if the terms were screened from so many by their association with the response. That screen
        was part of the search, and the noise that passed it looks real unless it is charged for.

    References
    ----------
    Chen and Chen, "Extended Bayesian information criteria for model selection with large model spaces".
    """

    gamma: float = 1.0
    candidates: int | None = None

    def __post_init__(self) -> None:
        check_number("gamma", self.gamma)
        if self.candidates is not None:
            check_integer("candidates", self.candidates, 1, max_power_of_ten=15)


@dataclass(frozen=True)
class CV:
    """Cross-validation: ``criterion="cv"``. Each fold standardises and selects for itself.

    Parameters
    ----------
    folds : int, array-like, column name or splitter, default 5
        A number of random folds (stratified for classes and events), a fold label for each row, or
        a scikit-learn splitter.
    rule : {"min", "1se"}, default "min"
        "1se" takes the smallest model within one standard error of the best.
    metric : str, default "deviance"
        Or, where the family has it, "mse", "mae", "misclassification", "auc" or "concordance".
        Lower is always better, so the last two are reported as one minus the usual figure.
    repeats : int, optional
        How many times random folds are dealt, which makes the choice depend less on the seed. By default
        once; but up to three times if the rule is "min", the ridge is automatic, and there are under 400
        rows and more terms than rows.
    """

    folds: Any = 5
    rule: str = "min"
    metric: str = "deviance"
    repeats: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.folds, Number) or self.folds is None:
            check_integer("folds", self.folds, 2)
        repeated = self.repeats is not None and check_integer("repeats", self.repeats, 1) > 1
        if repeated and not isinstance(self.folds, Number):
            raise ValueError("repeats is for a number of random folds, not for labels or a splitter.")
        check_choice("rule", self.rule, ("min", "1se"))
        check_choice("metric", self.metric, METRICS)


@dataclass(frozen=True, eq=False)
class Holdout:
    """Choose by the mean deviance on rows that the fit never sees.

    Parameters
    ----------
    data : DataFrame or tuple
        A table like `l0glm`'s, or ``(X, y)`` for `l0fit`.
    weights, offset : array-like or column name, optional
        Those of the held-out rows.
    unknown : {"raise", "average"}, default "raise"
        "average" gives a level that the training rows lacked that term's mean contribution.
    """

    data: Any = field(repr=False)
    weights: Any = field(default=None, repr=False)
    offset: Any = field(default=None, repr=False)
    unknown: str = field(default="raise", repr=False)

    def __post_init__(self) -> None:
        check_choice("unknown", self.unknown, ("raise", "average"))


Criterion = str | EBIC | PIC | CV | Holdout

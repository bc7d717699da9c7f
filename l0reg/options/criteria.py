"""The criteria that have settings of their own."""

from dataclasses import dataclass, field
from numbers import Number
from typing import Any

from l0reg.options.checks import check_choice, check_integer, check_number

INFORMATION_CRITERIA = ("auto", "hbic", "pic", "ebic", "bic", "aic")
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
    """

    folds: Any = 5
    rule: str = "min"
    metric: str = "deviance"

    def __post_init__(self) -> None:
        if isinstance(self.folds, Number) or self.folds is None:
            check_integer("folds", self.folds, 2)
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
    """

    data: Any = field(repr=False)
    weights: Any = field(default=None, repr=False)
    offset: Any = field(default=None, repr=False)


Criterion = str | PIC | CV | Holdout

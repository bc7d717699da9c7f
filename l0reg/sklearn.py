"""`l0fit` as scikit-learn estimators, which also serve as feature selectors."""

from inspect import signature
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from l0reg.api import l0fit
from l0reg.arrays import Bools, Floats
from l0reg.families import resolve_family
from l0reg.families.concordance import concordance
from l0reg.families.two_classes import TwoClasses

__all__ = ["L0Classifier", "L0Regressor"]

_SPARSE = ("csr", "csc")
_SHARED_DOC = """
    penalty, size, alpha, max_size, ridge, solver, criterion, keep, groups, standardize
        As in `l0reg.l0glm`. "subset" ignores `alpha`, the other penalties ignore `size`, and
        `max_size` is ignored unless the path is automatic.
    fit_intercept : bool, default True
    n_jobs, random_state, progress
        As in `l0reg.l0glm`: by default every core is used, and the seed is 0.

    Attributes
    ----------
    results_ : L0Results
        The fit, with its path, summary and inference.
    coef_, intercept_ : ndarray
        In the shapes of scikit-learn's linear models.
    support_ : ndarray of bool
        The model's columns, those in `keep` among them.
    n_iter_, n_features_in_, feature_names_in_
    """


class _L0Estimator(SelectorMixin, BaseEstimator):
    def __init__(
        self,
        family: Any = "auto",
        *,
        penalty: Any = "subset",
        size: Any = None,
        alpha: Any = None,
        max_size: int | None = None,
        ridge: Any = "auto",
        solver: Any = "auto",
        criterion: Any = "auto",
        keep: Any = None,
        groups: Any = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        n_jobs: int | None = None,
        random_state: Any = 0,
        progress: bool | str = "auto",
    ) -> None:
        self.family = family
        self.penalty = penalty
        self.size = size
        self.alpha = alpha
        self.max_size = max_size
        self.ridge = ridge
        self.solver = solver
        self.criterion = criterion
        self.keep = keep
        self.groups = groups
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def _fit(self, X: Any, y: Any, family: Any, weights: Any, offset: Any) -> None:
        options = {name: getattr(self, name) for name in signature(_L0Estimator).parameters}
        options["alpha" if self.penalty == "subset" else "size"] = None
        if options["size"] is not None or options["alpha"] is not None:
            options["max_size"] = None
        options |= {"family": family, "intercept": options.pop("fit_intercept")}
        if hasattr(self, "feature_names_in_"):
            X = _frame(X, self.feature_names_in_)
        if weights is not None and np.ndim(weights := np.asarray(weights)) == 0:
            weights = np.full(X.shape[0], weights)
        self.results_ = l0fit(X, y, weights=weights, offset=_by_position(offset), **options)
        self.coef_ = self.results_.coef.to_numpy(copy=True).T
        intercept = self.results_.intercept
        self.intercept_ = intercept.to_numpy(copy=True) if isinstance(intercept, pd.Series) else intercept
        self.support_ = np.zeros(X.shape[1], bool)
        self.support_[self.results_._source.predictor.columns] = True
        self.n_iter_ = max(self.results_.n_iter, 1)  # scikit-learn counts a direct solution as one

    def _predict(self, X: Any, which: str, offset: Any) -> Any:
        check_is_fitted(self, "results_")
        X = validate_data(self, X, accept_sparse=_SPARSE, reset=False)
        return self.results_.predict(X, which, _by_position(offset)).to_numpy(copy=True)

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self, "results_")
        return self.support_.copy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _frame(X: Any, columns: Any) -> pd.DataFrame:
    frame: Any = pd.DataFrame
    if sparse.issparse(X):
        return frame.sparse.from_spmatrix(X, columns=columns)
    return frame(X, columns=columns, copy=False)


def _by_position(values: Any) -> Any:
    """scikit-learn never aligns by index."""
    return values.to_numpy() if isinstance(values, pd.Series | pd.DataFrame) else values


def _is_auto(family: Any) -> bool:
    return isinstance(family, str) and family == "auto"


class L0Regressor(RegressorMixin, _L0Estimator):
    __doc__ = f"""Best-subset regression. `transform` keeps the model's columns.

    Parameters
    ----------
    family : str or statsmodels family, default "auto"
        "gaussian" (which "auto" means), "poisson", "gamma", "negbin", "huber", or "cox" with a y of
        time and event.{_SHARED_DOC}"""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Select and fit. Weights are frequencies, and `offset` is added to the linear predictor."""
        family = resolve_family("gaussian" if _is_auto(self.family) else self.family)
        if family.name in ("multinomial", "squared_hinge"):
            raise ValueError(f"family={self.family!r} is for classes; use L0Classifier.")
        X, y = validate_data(
            self, X, y, accept_sparse=_SPARSE, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        if y.shape[1:] == (1,) and not self.__sklearn_tags__().target_tags.multi_output:
            y = column_or_1d(y, warn=True)
        self._fit(X, y, family, sample_weight, offset)
        self._column_y = y.shape[1:] == (1,)
        if self._column_y:
            self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])
        return self

    def predict(self, X: Any, offset: Any = None) -> Floats:
        """The mean of each row; for "cox", its relative risk."""
        mean = self._predict(X, "mean", offset)
        return mean[:, None] if self._column_y else mean

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R squared; for "cox", Harrell's concordance."""
        check_is_fitted(self, "results_")
        family = self.results_._source.predictor.family
        if family.name != "cox":
            return float(super().score(X, y, sample_weight))
        risk, (time, event) = self._predict(X, "linear", None), family.read(pd.DataFrame(y)).T
        weights = np.ones(len(risk)) if sample_weight is None else np.array(sample_weight, float)
        if not risk.shape == time.shape == weights.shape:
            raise ValueError("X, y and sample_weight must have the same number of rows.")
        return concordance(time, event, weights, risk)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.family in ("auto", "gaussian")
        tags.target_tags.positive_only = self.family in ("poisson", "gamma", "negbin")
        return tags


class L0Classifier(ClassifierMixin, _L0Estimator):
    __doc__ = f"""Best-subset classification. `transform` keeps the model's columns.

    Parameters
    ----------
    family : str or statsmodels family, default "auto"
        "binomial", "multinomial" or "squared_hinge". "auto" takes one of the first two by the number
        of classes.{_SHARED_DOC}classes_
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Select and fit. Weights are frequencies, and `offset` is added to the linear predictor."""
        X, y = validate_data(self, X, y, accept_sparse=_SPARSE, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        automatic = "multinomial" if len(self.classes_) > 2 else "binomial"
        family = resolve_family(automatic if _is_auto(self.family) else self.family)
        if not family.separable:
            raise ValueError(f"family={self.family!r} is not for classes; use L0Regressor.")
        if len(self.classes_) > 2 and family.name != "multinomial":
            raise ValueError(
                f"Only binary classification is supported by family={self.family!r}, but y has "
                f"{len(self.classes_)} classes. Use family='auto'."
            )
        self._fit(X, pd.Categorical(y, self.classes_), family, sample_weight, offset)
        self.coef_, self.intercept_ = (
            self._by_class(self.coef_.T, 0).T,
            self._by_class([self.intercept_], -np.inf)[0],
        )
        return self

    def _by_class(self, values: Any, absent: float) -> Floats:
        """A column of scores for each class, or one for two classes. A class of no weight is `absent`."""
        values = np.asarray(values)
        if values.ndim == 1:
            return values[:, None]
        return values[:, 1:] - values[:, :1] if len(self.classes_) == 2 else self._spread(values, absent)

    def _spread(self, values: Floats, absent: float) -> Floats:
        spread = np.full((len(values), len(self.classes_)), float(absent))
        spread[:, pd.Index(self.classes_).get_indexer(self.results_.intercept.index)] = values
        return spread

    def decision_function(self, X: Any, offset: Any = None) -> Floats:
        """Each class's score; for two classes, one that is positive where the second is likelier."""
        scores = self._by_class(self._predict(X, "linear", offset), -np.inf)
        if scores.shape[1] > 1:
            return scores
        family = self.results_._source.predictor.family
        return scores[:, 0] - (family.boundary() if isinstance(family, TwoClasses) else 0)

    def predict_proba(self, X: Any, offset: Any = None) -> Floats:
        """The probability of each of `classes_`."""
        mean = self._predict(X, "mean", offset)
        return np.column_stack([1 - mean, mean]) if mean.ndim == 1 else self._spread(mean, 0)

    def predict_log_proba(self, X: Any, offset: Any = None) -> Floats:
        """The logarithm of `predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X, offset))

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The likeliest class of each row."""
        scores = self.decision_function(X, offset)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.family in ("auto", "multinomial")
        return tags

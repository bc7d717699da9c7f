"""`l0fit` as scikit-learn estimators, which also serve as feature selectors."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from inspect import signature
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from l0reg.api import l0fit, l0glm
from l0reg.exceptions import DataWarning, warn
from l0reg.families import Family, resolve_family
from l0reg.inputs.arrays import with_formula
from l0reg.inputs.genotypes import Genotypes
from l0reg.inputs.matrix import MatrixCoding
from l0reg.inputs.names import PositionalNames, is_integer
from l0reg.inputs.rows import aligned, as_response, read_grouping
from l0reg.inputs.tables import Kind, columnar_series, columnar_table, factor_columns, kinds_of, sparse_table
from l0reg.options.checks import check_choice, check_flag
from l0reg.options.criteria import Holdout
from l0reg.results.predictor import names_index
from l0reg.utils.arrays import Bools, Floats
from l0reg.utils.labels import quoted

__all__ = ["L0Classifier", "L0Regressor"]

_SPARSE = ("csr", "csc")
_IF_GAPS = "Pass missing='model' to keep such rows, or impute the values first."
_SHARED_DOC = """
    penalty, size, alpha, max_size, ridge, solver, criterion, keep, groups, standardize
        As in `l0reg.l0glm`. "subset" ignores `alpha`, the other penalties ignore `size`, and
        `max_size` is ignored unless the path is automatic.
    bounds, penalty_factor
        As in `l0reg.l0fit`.
    missing, shapes
        As in `l0reg.l0fit`. With either, X may hold NaN, and `coef_` follows ``results_.coef``.
    unknown : {"raise", "average"}, default "raise"
        As in `l0reg.L0Results.predict`, for a level that `fit` did not see.
    fit_intercept : bool, default True
    average : bool, default False
        Predict from the posterior over subsets. `coef_` is then its mean; `transform` is unchanged.
    n_jobs, random_state, progress
        As in `l0reg.l0glm`: by default every core is used, and the seed is 0.

    Attributes
    ----------
    results_ : L0Results
        The fit, with its path, summary and inference.
    posterior_ : Posterior
        With `average`.
    coef_, intercept_ : ndarray
        In the shapes of scikit-learn's linear models. A table's text and categorical columns are factors,
        and `coef_` then has an entry for each dummy, as ``results_.coef`` does.
    support_ : ndarray of bool
        The columns of X that the model uses, those in `keep` among them.
    n_iter_, n_features_in_, feature_names_in_
    """


# The defaults are attributes of the class, so an estimator pickled before a parameter existed has it too.
@dataclass(repr=False, eq=False)
class _L0Estimator(SelectorMixin, BaseEstimator):
    family: Any = "auto"
    _: KW_ONLY
    penalty: Any = "subset"
    size: Any = None
    alpha: Any = None
    max_size: int | None = None
    ridge: Any = "auto"
    solver: Any = "auto"
    criterion: Any = "auto"
    keep: Any = None
    groups: Any = None
    bounds: Any = None
    penalty_factor: Any = None
    missing: str = "raise"
    unknown: str = "raise"
    shapes: Any = False
    standardize: bool = True
    fit_intercept: bool = True
    average: bool = False
    n_jobs: int | None = None
    random_state: Any = 0
    progress: bool | str = "auto"
    _factors: Bools | None = field(default=None, init=False)  # which columns of X are factors, if any is
    _variants: MatrixCoding | None = field(default=None, init=False)  # if X was `Genotypes`

    @property
    def _models_gaps(self) -> bool:
        return (isinstance(self.missing, str) and self.missing == "model") or self.shapes not in (False, None)

    @property
    def _names(self) -> pd.Index:
        """Those of X's columns, or x0, x1, ... if it had none."""
        return names_index(getattr(self, "feature_names_in_", PositionalNames(range(self.n_features_in_))))

    def _as_array(self, X: Any, *y: Any, **checks: Any) -> Any:
        if self._models_gaps:
            return validate_data(self, X, *y, ensure_all_finite="allow-nan", **checks)
        try:
            return validate_data(self, X, *y, accept_sparse=_SPARSE, **checks)
        except ValueError as error:
            if not str(error).startswith("Input X contains NaN"):
                raise
            raise ValueError(f"Input X contains NaN. {_IF_GAPS}") from None

    def _validated(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        """X as an array, or as a table if it has factors."""
        check_choice("missing", self.missing, ("raise", "model"))
        check_choice("unknown", self.unknown, ("raise", "average"))
        self._factors = self._variants = None
        if isinstance(X, Genotypes):
            self._variants = MatrixCoding(X.columns.tolist(), "y", False, 1)
            self._variants.alleles = X.alleles.tolist()
            if isinstance(self.criterion, Holdout) and _is_pair(self.criterion.data):
                self._check_alleles(self.criterion.data[0], None)
        X = _as_pandas(X)
        if not (isinstance(X, pd.DataFrame) and (factors := factor_columns(X)).any()):
            return self._as_array(X, y, ensure_min_samples=2, **checks)
        y = validate_data(self, y=y, **checks)
        validate_data(self, X, skip_check_array=True)
        self._factors = factors
        return self._with_factors(X), y

    def _check_alleles(self, X: Any, used: Bools | None) -> None:
        """Refuse genotypes that count another allele than the fit's did, in the columns `used` or in any."""
        if self._variants is not None and isinstance(X, Genotypes):
            self._variants.select(self._variants.read(X), None if used is None else np.flatnonzero(used))

    def _with_factors(self, X: Any) -> pd.DataFrame:
        """Under the names that the fit gave the columns."""
        assert self._factors is not None
        if not isinstance(X, pd.DataFrame):
            X = pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False))
        table = X.set_axis(self._names, axis=1).reset_index(drop=True)
        # In an array of mixed types, numbers may have become text.
        as_text = (kinds_of(table, np.arange(table.shape[1])) == Kind.TEXT) & ~self._factors
        if as_text.any():
            table = table.astype(dict.fromkeys(table.columns[as_text], float))
        if not self._models_gaps and (gaps := table.isna().any()).any():
            raise ValueError(
                f"Input X contains NaN, in the column {quoted(gaps.index[gaps].tolist())}. {_IF_GAPS}"
            )
        return table

    def _fit(self, X: Any, y: Any, family: Any, weights: Any, offset: Any, **groupings: Any) -> None:
        options = {name: getattr(self, name) for name in signature(_L0Estimator).parameters}
        average = check_flag("average", options.pop("average"))
        del options["unknown"]
        intercept = check_flag("fit_intercept", options.pop("fit_intercept"))
        options["alpha" if self.penalty == "subset" else "size"] = None
        if options["size"] is not None or options["alpha"] is not None:
            options["max_size"] = None
        if weights is not None and np.ndim(weights := np.asarray(weights)) == 0:
            weights = np.full(X.shape[0], weights)
        options |= {"family": family, "weights": weights, "offset": _by_position(offset)}
        groupings = {name: _by_position(values) for name, values in groupings.items()}
        if self._factors is None:
            if (names := getattr(self, "feature_names_in_", None)) is not None:
                X = sparse_table(X, names) if issparse(X) else pd.DataFrame(X, columns=names, copy=False)
            self.results_ = l0fit(X, y, intercept=intercept, **groupings, **options)
        else:
            options |= self._for_formula(X, groupings)
            self.results_ = l0glm(*with_formula(X, y, groupings, intercept), **options)
        self.__dict__.pop("posterior_", None)
        if average:
            self.posterior_ = self.results_.posterior()
        self.coef_, intercept = self._model.coef.to_numpy(copy=True).T, self._model.intercept
        self.intercept_ = intercept.to_numpy(copy=True) if isinstance(intercept, pd.Series) else intercept
        predictor = self.results_._source.predictor
        self.support_ = np.zeros(X.shape[1], bool)
        if self._factors is None and not self._models_gaps:
            self.support_[predictor.columns] = True
        else:
            read = (own for j in predictor.columns.tolist() for own in predictor.coding.variables(j).values())
            self.support_[self._names.get_indexer([label for own in read for label in own])] = True
        self.n_iter_ = max(self.results_.n_iter, 1)  # scikit-learn counts a direct solution as one

    def _for_formula(self, X: pd.DataFrame, groupings: dict[str, Any]) -> dict[str, Any]:
        """The options that `l0glm` takes in another form than `l0fit`."""
        options = {}
        if not hasattr(self, "feature_names_in_"):
            options = {name: _with_named_keys(getattr(self, name)) for name in ("bounds", "penalty_factor")}
            options["keep"] = None if self.keep is None else _as_names(self.keep)
            if isinstance(self.groups, Mapping):
                options["groups"] = {name: _as_names(members) for name, members in self.groups.items()}
        if isinstance(held := self.criterion, Holdout):
            if not _is_pair(held.data) or groupings.get("strata") is not None:
                raise ValueError("In an estimator, Holdout takes a pair (X, y), and no strata.")
            table = with_formula(self._new_rows(held.data[0]), np.asarray(held.data[1]), {}, True)[1]
            unknown = "average" if self.unknown == "average" else held.unknown
            options["criterion"] = Holdout(
                table, _by_position(held.weights), _by_position(held.offset), unknown
            )
        return options

    def _new_rows(self, X: Any) -> Any:
        X = _as_pandas(X)
        if self._factors is None:
            return self._as_array(X, reset=False)
        return self._with_factors(validate_data(self, X, skip_check_array=True, reset=False))

    @property
    def _model(self) -> Any:
        """What predicts: the posterior with `average`, and otherwise the fit."""
        check_is_fitted(self, "results_")
        return getattr(self, "posterior_", self.results_)

    @property
    def _family(self) -> Family:
        source = self._model._source
        return (source.average if hasattr(self, "posterior_") else source).predictor.family

    def _predict(self, X: Any, which: str, offset: Any) -> Any:
        model = self._model
        self._check_alleles(X, self.support_ if model is self.results_ else None)
        found = model.predict(self._new_rows(X), which, _by_position(offset), unknown=self.unknown)
        return found.to_numpy(copy=True)

    def transform(self, X: Any) -> Any:
        """The columns of X that the model uses."""
        self._check_alleles(X, self._get_support_mask())
        # scikit-learn keeps the columns' types, and reads the names of variants, only in pandas.
        needs_pandas = self._factors is not None or isinstance(X, Genotypes)
        return super().transform(_as_pandas(X) if needs_pandas else X)

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self, "results_")
        return self.support_.copy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = not self._models_gaps, self._models_gaps
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _as_pandas(X: Any) -> Any:
    """Genotypes or another library's table as a DataFrame, and anything else as it is."""
    if isinstance(X, Genotypes):
        return pd.DataFrame(np.asarray(X), X.index, X.columns, copy=False)
    return X if isinstance(X, pd.DataFrame) or (table := columnar_table(X)) is None else table


def _is_pair(data: Any) -> bool:
    return isinstance(data, tuple | list) and len(data) == 2


def _as_names(columns: Any) -> list[Any]:
    """One column or several, with a position j as the name xj."""
    return [f"x{j}" if is_integer(j) else j for j in (columns if is_list_like(columns) else [columns])]


def _with_named_keys(option: Any) -> Any:
    if not isinstance(option, Mapping):
        return option
    return dict(zip(_as_names(option), option.values(), strict=True))


def _by_position(values: Any) -> Any:
    """scikit-learn never aligns by index."""
    return values.to_numpy() if isinstance(values, pd.Series | pd.DataFrame) else values


def _resolved(family: Any, default: str) -> Family:
    return resolve_family(default if isinstance(family, str) and family == "auto" else family)


def _for_tags(family: Any, default: str) -> Family:
    """Tags are read before `fit`, which is where a wrong family is reported."""
    try:
        return _resolved(family, default)
    except (TypeError, ValueError):
        return resolve_family(default)


class L0Regressor(RegressorMixin, _L0Estimator):
    __doc__ = f"""Best-subset regression. `transform` keeps the model's columns.

    Parameters
    ----------
    family : str or statsmodels family, default "auto"
        "gaussian" (which "auto" means), "poisson", "quasipoisson", "negbin", "gamma", "tweedie", "huber",
        "binomial" or "quasibinomial" for proportions, or "cox" with a y of time and event, or of
        start, stop and event.{_SHARED_DOC}"""

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        strata: Any = None,
        cluster: Any = None,
    ) -> Self:
        """Select and fit. Weights are frequencies; `offset`, `strata` and `cluster` are as in `l0fit`."""
        family = _resolved(self.family, "gaussian")
        if family.takes_labels and not family.takes_proportions:
            raise ValueError(f"family={self.family!r} is for classes; use L0Classifier.")
        X, y = self._validated(X, y, multi_output=True, y_numeric=True)
        if y.shape[1:] == (1,) and not self.__sklearn_tags__().target_tags.multi_output:
            y = column_or_1d(y, warn=True)
        self._fit(X, y, family, sample_weight, offset, strata=strata, cluster=cluster)
        self._column_y = y.shape[1:] == (1,)
        if self._column_y:
            self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])
        return self

    def predict(self, X: Any, offset: Any = None) -> Floats:
        """The mean of each row; for "cox", its relative risk."""
        mean = self._predict(X, "mean", offset)
        return mean[:, None] if self._column_y else mean

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, strata: Any = None, offset: Any = None
    ) -> float:
        """R squared; for "cox", Harrell's concordance, within any `strata`. `offset` is as in `predict`."""
        family = self._family
        if not family.takes_survival:
            return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))
        risk = self._predict(X, "linear", offset)
        weights = np.ones(len(risk)) if sample_weight is None else np.array(sample_weight, float)
        if weights.shape != risk.shape:
            raise ValueError("X and sample_weight must have the same number of rows.")
        if strata is None and family.stratum_labels:
            warn(
                DataWarning,
                "The model has strata, but score() was given none, so it compares rows of different baseline "
                "hazards, and this is not the model's concordance. Pass strata=; in a search, route it with "
                "set_score_request(strata=True).",
            )
        grouping = read_grouping(strata, len(risk), None, "strata")
        codes = np.zeros(len(risk), np.intp) if grouping is None else grouping.codes
        y = family.read_stratified(as_response(aligned(y, len(risk), None, "y")), codes)
        return family.fit_measures(y, weights, risk[None])["Concordance"]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        family = _for_tags(self.family, "gaussian")
        tags.target_tags.multi_output = family.takes_several_responses and self.shapes in (False, None)
        tags.target_tags.positive_only = not family.takes_negatives
        return tags


class L0Classifier(ClassifierMixin, _L0Estimator):
    __doc__ = f"""Best-subset classification. `transform` keeps the model's columns.

    Parameters
    ----------
    family : str or statsmodels family, default "auto"
        "binomial", "multinomial", "squared_hinge", or "ordinal" for a y of numbers or an ordered
        categorical. "auto" takes one of the first two by the number of classes.{_SHARED_DOC}classes_
    """

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, *, cluster: Any = None
    ) -> Self:
        """Select and fit. Weights are frequencies; `offset` and `cluster` are as in `l0fit`."""
        y = y if (series := columnar_series(y)) is None else series
        dtype = getattr(y, "dtype", None)
        order = dtype.categories if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else None
        X, y = self._validated(X, y)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        family = _resolved(self.family, "multinomial" if len(self.classes_) > 2 else "binomial")
        if not family.takes_labels:
            raise ValueError(f"family={self.family!r} is not for classes; use L0Regressor.")
        if len(self.classes_) > 2 and not family.mean_labels:
            raise ValueError(
                f"Only binary classification is supported by family={self.family!r}, but y has "
                f"{len(self.classes_)} classes. Use family='auto'."
            )
        stated = family.has_profile and order is not None
        labels = pd.Categorical(y, order if stated else self.classes_, ordered=stated)
        self._fit(X, labels, family, sample_weight, offset, cluster=cluster)
        self.coef_ = self._by_class(self.coef_.T, 0).T
        if family.has_profile:  # each is the intercept of the log odds of lying above a cut point
            self.intercept_ = -np.array(list(self._family.profile.values()))
        else:
            self.intercept_ = self._by_class([self.intercept_], -np.inf)[0]
        return self

    def _by_class(self, values: Any, absent: float) -> Floats:
        """A column of scores for each class, or one for two classes. A class of no weight is `absent`."""
        values = np.asarray(values)
        if values.ndim == 1:
            return values[:, None]
        return values[:, 1:] - values[:, :1] if len(self.classes_) == 2 else self._spread(values, absent)

    def _spread(self, values: Floats, absent: float) -> Floats:
        """From a column for each of the family's classes to one for each of `classes_`."""
        spread = np.full((len(values), len(self.classes_)), float(absent))
        spread[:, pd.Index(self.classes_).get_indexer(pd.Index(self._family.classes))] = values
        return spread

    def decision_function(self, X: Any, offset: Any = None) -> Floats:
        """Each class's score; for two classes, one that is positive where the second is likelier."""
        # Ordered classes share one linear predictor, and averaged probabilities have none.
        if self._family.has_profile or hasattr(self, "posterior_"):
            scores = np.maximum(self.predict_log_proba(X, offset), np.finfo(float).min / 2)
            return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores
        scores = self._by_class(self._predict(X, "linear", offset), -np.inf)
        return scores if scores.shape[1] > 1 else scores[:, 0] - self._family.boundary()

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

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The share of rows whose class is predicted. `offset` is as in `predict`."""
        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = bool(_for_tags(self.family, "multinomial").mean_labels)
        return tags

"""What the summary of a fit says. `layout` sets it out."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from l0reg.estimation.statistics import Statistics
from l0reg.families.log_link import exponential
from l0reg.results.intervals import Wald
from l0reg.results.layout import Summary, Table, number, probability
from l0reg.results.predictor import Predictor
from l0reg.results.record import Search
from l0reg.utils.labels import listed, shortened

# Below this many clusters, the plain sandwich is known to undercover.
_FEW_CLUSTERS = 30
_PIECES = {
    "over": "'x over c' is max(x - c, 0).",
    "under": "'x under c' is max(c - x, 0).",
    "&": "'a & b' is their product.",
}
_BY_DELETION = " drop1() tests each term by its likelihood ratio, which still exists."


def summarise(
    predictor: Predictor,
    search: Search,
    statistics: Statistics,
    alpha: float,
    inference: Any,
    exponentiate: bool,
) -> Summary:
    family = predictor.family
    if exponentiate and not family.ratio_name:
        link = f" with the {family.describe()['Link']} link" if "Link" in family.describe() else ""
        raise ValueError(
            f"exponentiate=True is not for the {family.name} family{link}: exp(coef) is no ratio."
        )
    ratio_name = family.ratio_name if exponentiate or family.takes_survival else None
    wald = None if statistics.covariance is None or search.shaped else Wald(predictor, statistics)
    tables = _coefficients(predictor, wald, alpha, ratio_name)
    notes = _notes(predictor, search, statistics, wald)
    tested = wald is not None and wald.estimates.size > 0
    if ratio_name and tested:
        notes.append(f"The intervals are for the {ratio_name}s.")
    if search.n_candidates and tested:
        notes.append(
            f"{'These' if inference is None else 'Beside the coefficients, the'} standard errors, p-values "
            "and intervals ignore the selection: they treat the model as fixed in advance"
            f"{'' if search.wald_collapsed else ', so they overstate the evidence'}."
        )
    if inference is not None:
        rows = rows_to_show(inference, [*search.kept, *search.units])
        tables += [_after_selection(rows, ratio_name)] if len(rows) else []
        notes.append(_inference_note(rows, search))
    elif search.n_candidates and (search.size or tested) and not (search.shaped or search.summarised):
        notes[-1] += " inference() gives p-values that are valid after selection."
    if (search.size or search.kept) and not predictor.is_complex:
        advice = []
        if not search.summarised:
            advice.append("The fit is measured on the training rows; validate() measures it on others.")
        if search.size and _has_posterior(predictor, search):
            advice.append("posterior() says how sure each term is, and which others could take its place.")
        notes += [" ".join(advice)] if advice else []
    left, right = _model_facts(predictor, search), _fit_facts(statistics, search)
    return Summary("L0 Regression Results", left, right, tables, notes)


def _has_posterior(predictor: Predictor, search: Search) -> bool:
    refused = predictor.is_complex or search.constrained or search.shaped
    return predictor.family.has_likelihood and not refused


def rows_to_show(inference: Any, in_model: list[Any]) -> pd.DataFrame:
    """The rows of `inference` for the model's terms, and for any other that is significant."""
    if not isinstance(inference, pd.DataFrame) or {"pvalue", "coef", "lower", "upper"} - set(inference):
        raise TypeError("inference must be the DataFrame that inference() returned.")
    if lacking := [term for term in in_model if term not in inference.index]:
        raise ValueError(f"inference has no row for {listed(lacking)}; it must come from this fit.")
    wanted = set(in_model)
    inside = np.array([term in wanted for term in inference.index], bool)
    significant = inference["pvalue"] <= inference.attrs.get("alpha", 0.05)
    return inference.assign(in_model=inside)[inside | significant]


def _after_selection(rows: pd.DataFrame, ratio_name: str | None) -> Table:
    figures = rows[["coef", "lower", "upper"]].to_numpy()
    if ratio_name:
        with np.errstate(over="ignore"):
            figures = np.exp(figures)
    table = [["After selection", "p-value", ratio_name or "coef", "lower", "upper"]]
    for term, pvalue, inside, own in zip(rows.index, rows["pvalue"], rows["in_model"], figures, strict=True):
        cells = ["" if math.isnan(figure) else number(figure) for figure in own.tolist()]
        table.append([f"{term}{'' if inside else ' (not selected)'}", probability(pvalue), *cells])
    return [row[:2] for row in table] if np.isnan(figures).all() else table


def _inference_note(rows: pd.DataFrame, search: Search) -> str:
    if not len(rows):
        return "No term is significant after selection."
    splits, alpha = rows.attrs.get("splits", "repeated"), rows.attrs.get("alpha")
    intervals = f" and {100 * (1 - alpha):g}% intervals" if alpha and rows["coef"].notna().any() else ""
    kept = " A kept term was in no search, and is tested on all the rows." if search.kept else ""
    return (
        f"The p-values{intervals} after selection come from {splits} sample splits, and allow for every "
        f"term searched.{kept}"
    )


def _count(value: float) -> str:
    return f"{value:.0f}" if abs(value) < 1e15 and value == round(value) else f"{value:.6g}"


def _model_facts(predictor: Predictor, search: Search) -> dict[str, str]:
    facts = {"Dep. variable": shortened(predictor.coding.response_name, 60), "Family": predictor.family.name}
    facts |= predictor.family.describe()
    if not search.n_candidates:
        return facts | {"Terms": f"{len(search.kept)}, prespecified"}
    facts |= {"Penalty": search.penalty, "Solver": search.solver, "Criterion": search.criterion}
    if search.alpha is not None:
        facts["Alpha"] = f"{search.alpha:.4g}"
    if search.ridge:
        facts["Ridge"] = f"{search.ridge:.4g}"
    facts |= {
        "Terms after screening" if search.shaped else "Terms searched": str(search.n_candidates),
        "Terms selected": str(search.size),
        "Proved optimal": "yes" if search.optimal else "no",
    }
    if not math.isnan(search.gap):
        facts["Optimality gap"] = f"{100 * search.gap:.3g}%"
    return facts


def _fit_facts(statistics: Statistics, search: Search) -> dict[str, str]:
    facts = {"No. observations": str(statistics.nobs), "Rows dropped": str(search.rows_dropped)}
    if statistics.total_weight != statistics.nobs:
        facts["Sum of weights"] = _count(statistics.total_weight)
    if statistics.n_clusters:
        facts["No. clusters"] = str(statistics.n_clusters)
    if statistics.sandwich and statistics.covariance is not None:
        facts["Covariance"] = f"{'cluster' if statistics.n_clusters else 'sandwich'} ({statistics.sandwich})"
    facts["Df residuals"] = _count(statistics.df_resid)
    for name, value in statistics.extras.items():
        facts[name] = _count(value) if name.startswith("No.") else f"{value:.5g}"
        facts[name] += " (training)" if name == "Concordance" else ""
    figures = {
        "Deviance": statistics.deviance,
        "Null deviance": statistics.null_deviance,
        "Log-likelihood": statistics.llf,
        "AIC": statistics.aic,
        "BIC": statistics.bic,
    }
    facts |= {name: f"{value:.6g}" for name, value in figures.items() if not math.isnan(value)}
    return facts | {"Converged": "yes" if search.converged else "no"}


def _coefficients(
    predictor: Predictor, wald: Wald | None, alpha: float, ratio_name: str | None
) -> list[Table]:
    """A table for each response or class."""
    names, estimates, labels = predictor.param_list(), predictor.param_values(), predictor.param_labels
    if not names:
        return []

    def cells(values: Any, show: Callable[[Any], str] = number) -> Table:
        return [[show(value) for value in row] for row in values.tolist()]

    def as_ratios(values: Any) -> Table:
        stop = predictor.slopes.stop  # the cut points that follow are no ratios
        return [row + [""] * (len(names) - stop) for row in cells(exponential(values[:, :stop]))]

    columns = {"coef": cells(estimates)}
    if wald is not None:
        letter = "z" if wald.df is None else "t"
        columns["std err"] = cells(wald.errors)
        columns[letter] = cells(wald.ratios, lambda z: f"{z:.3f}" if abs(z) < 1e5 else f"{z:.2e}")
        columns[f"P>|{letter}|"] = cells(wald.pvalues, probability)
    if ratio_name:
        columns[ratio_name] = as_ratios(estimates)
    if wald is not None:
        headings = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        for heading, end in zip(headings, wald.interval(alpha), strict=True):
            columns[heading] = as_ratios(end) if ratio_name else cells(end)
    prefix = f"{shortened(predictor.coding.response_name, 30)}=" if predictor.family.separable else ""
    tables = []
    for c, title in enumerate([""] if labels is None else [f"{prefix}{label}" for label in labels]):
        rows = [[str(name), *(column[c][j] for column in columns.values())] for j, name in enumerate(names)]
        tables.append([[title, *columns], *rows])
    return tables


def _named(predictor: Predictor, places: Any) -> str:
    names = predictor.param_list()
    return listed([names[j] for j in sorted({place % len(names) for place in places})])


def leverage_note(predictor: Predictor, statistics: Statistics) -> str:
    unit = "cluster" if statistics.n_clusters else "row"
    return (
        f"No sandwich standard error exists for {_named(predictor, statistics.lone)}: each rests on one "
        f"{unit} of leverage 1, whose residuals say nothing of its variance. Merge such levels with others."
    )


def _what_to_try(predictor: Predictor, search: Search) -> str:
    if search.n_models == 1 or not search.chosen:  # the caller asked for the empty model
        return ""
    ways = ["path lists the terms that came nearest", "keep= fits any that you had in mind beforehand"]
    if _has_posterior(predictor, search):
        ways.insert(0, "posterior() says whether any term is likely, and predicts from them all")
    if not (search.summarised or "CV" in search.criterion or "hold-out" in search.criterion):
        ways.insert(0, "criterion='cv' asks less of each term")
    return f" Effects may still be there, too weak or too many to single out. Try these: {'; '.join(ways)}."


def _notes(predictor: Predictor, search: Search, statistics: Statistics, wald: Wald | None) -> list[str]:
    notes = []
    if search.n_candidates and not search.size:
        notes.append(f"No term was selected.{_what_to_try(predictor, search)}")
    if search.n_candidates and search.kept:
        notes.append(f"Kept in every model: {listed(search.kept)}.")
    if search.rows_dropped:
        rows, were = ("row", "was") if search.rows_dropped == 1 else ("rows", "were")
        notes.append(f"{search.rows_dropped} {rows} with missing values {were} dropped.")
    if statistics.weighted:
        notes.append(predictor.family.weights_note)
    if not search.chosen:
        notes.append("This model was taken from the path with at(); the criterion chose another.")
    if not search.converged:
        notes.append("The solver stopped before it converged.")
    notes.extend(search.notes)
    if search.shaped:
        words = {word for name in search.selected for word in str(name).split()}
        legend = "".join(f"{meaning} " for word, meaning in _PIECES.items() if word in words)
        if search.size or search.kept:
            notes.append(
                f"{legend}No standard errors or p-values are shown: the cuts, levels and pairs were picked "
                "to fit these rows, so any that ignore the selection would overstate the evidence by far. "
                "plot_effects() draws each variable's curve."
            )
        return notes
    if wald is None:
        notes.append(f"No standard errors or p-values are shown. {statistics.why_no_covariance}")
        notes[-1] += _BY_DELETION if search.separated and predictor.family.has_likelihood else ""
        return notes

    if statistics.diverging:
        notes.append(
            f"The responses are separated: the likelihood rises for ever as the coefficients of "
            f"{_named(predictor, statistics.diverging)} grow, so those values are arbitrary and have no "
            f"standard errors. The others are at their limits.{_BY_DELETION}"
        )
    if statistics.at_bound:
        notes.append(
            f"At a bound, and so without a standard error: {_named(predictor, statistics.at_bound)}. The "
            "other standard errors take that as fixed."
        )
    if 0 < statistics.n_clusters < _FEW_CLUSTERS and statistics.sandwich in ("HC0", "HC1"):
        notes.append(
            "With so few clusters the standard errors tend to be too small; robust() corrects for that."
        )
    if statistics.lone:
        notes.append(leverage_note(predictor, statistics))
    explained = [*statistics.diverging, *statistics.at_bound, *statistics.lone]
    if aliased := set(np.flatnonzero(np.isnan(wald.errors)).tolist()).difference(explained):
        notes.append(
            f"The data do not determine the coefficients of {_named(predictor, aliased)}: these columns "
            "are aliased (linearly dependent). Other values would fit as well, so they have no standard "
            "errors."
        )
    return notes

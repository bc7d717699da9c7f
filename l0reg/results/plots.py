"""Plots of a fit. They stay legible by naming only the strongest terms."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from l0reg.results.intervals import Wald
from l0reg.results.layout import printable
from l0reg.results.record import LiveRecord, Record, Search
from l0reg.results.summary import rows_to_show
from l0reg.utils.arrays import Floats, Ints

_MAX_NAMED_LINES, _MAX_ROWS, _MAX_NAME_LENGTH = 15, 25, 32
# Raw coefficients can be compared while the columns' spreads are within this factor of each other.
_COMPARABLE_SPREADS = 3
_GREY = "0.72"
# Outside the credible sets, so many terms are named if they are at least this likely.
_MAX_NAMED_POINTS, _WORTH_NAMING = 3, 0.1
# Names are text: neither a pair of dollar signs nor a LaTeX style may read them as code.
AS_TEXT = {"parse_math": False, "usetex": False}


def plot_path(training: LiveRecord, ax: Any) -> Any:
    ax, selection, search = _axes(ax), training.selection, training.search
    rows = np.flatnonzero(selection.ridges == selection.ridges[training.position])
    x = _path_axis(ax, training.path)
    rows = rows[np.argsort(-x[rows] if search.alpha is not None else x[rows], kind="stable")]
    terms, values = _standardised(training, rows)
    here = values[np.flatnonzero(rows == training.position)[0]]
    # The model's own terms are named first; an empty model has those that would come next.
    strength = np.abs(here) if search.size else -(values != 0).argmax(axis=0)
    named = np.argsort(-strength, kind="stable")[: min(search.size or 5, _MAX_NAMED_LINES)]
    style = {"marker": "o", "markersize": 3} if len(rows) < 40 else {}
    if len(others := np.setdiff1d(np.arange(len(terms)), named)):
        ax.plot(x[rows], values[:, others], color="0.84", linewidth=0.7, marker="." if len(rows) < 2 else "")
    lines = []
    for rank, j in enumerate(named[np.argsort(-here[named], kind="stable")].tolist()):
        dashes = "-" if rank < 10 else "--"
        lines += ax.plot(x[rows], values[:, j], dashes, color=f"C{rank}", **style)
        lines[-1].set_label(short_name(training.dataset.term_labels[terms[j]]))
    ax.axhline(0, color="black", linewidth=0.6)
    _mark_model(ax, x[training.position], search)
    several = training.model.family.n_predictors > 1
    ax.set_ylabel("Norm of the standardised coefficients" if several else "Standardised coefficient")
    if lines:
        title = f"{len(lines)} largest of {search.size}" if search.size > len(lines) else None
        add_legend(ax, lines, title if search.size else "Next to enter")
    return ax


def _standardised(training: LiveRecord, rows: Ints) -> tuple[Ints, Floats]:
    """The terms met in these rows of the path, and for each row the spread of each one's contribution."""
    problem = training.dataset.problem
    models = [training.selection.models[row] for row in rows.tolist()]
    terms = np.unique(np.concatenate([model.terms for model in models]))
    values, share = np.zeros((len(models), len(terms))), problem.weights / problem.weights.sum()
    if not len(terms):
        return terms, values
    columns = np.unique(np.concatenate([model.columns for model in models]))
    design = training.held.view(columns)
    (mean,), (variance,) = design.moments(share[None])
    centre = mean if problem.centred else 0 * mean
    coef = np.zeros((len(models), problem.family.n_predictors, len(columns)))
    for own, model in zip(coef, models, strict=True):
        own[:, np.searchsorted(columns, model.columns)] = model.coef
    # Complex data has two rows for each of the caller's.
    parts = 2 if training.dataset.is_complex else 1
    for j in range(len(terms)):
        places = np.searchsorted(columns, problem.terms.columns_of(terms[[j]]))
        block = coef[:, :, places]
        if block[0].size == 1:
            values[:, j] = block.ravel() * np.sqrt(variance + (mean - centre) ** 2)[places]
        else:
            squares = (block @ design.gram(places, share, centre[places]) * block).sum(axis=(1, 2))
            values[:, j] = np.sqrt(parts * np.maximum(squares, 0))
    return terms, values


def plot_criterion(path: pd.DataFrame, search: Search, ax: Any) -> Any:
    ax = _axes(ax)
    x, ridges = _path_axis(ax, path), path["ridge"].to_numpy()
    values = path["criterion"].where(np.isfinite(path["criterion"])).to_numpy()
    lines = []
    for rank, ridge in enumerate(np.unique(ridges).tolist()):
        rows = np.flatnonzero(ridges == ridge)
        rows, own = rows[np.argsort(x[rows], kind="stable")], ridge == ridges[search.row]
        style = {"color": f"C{rank}", "linewidth": 2 if own else 1, "marker": "o" if own else ""}
        lines += ax.plot(x[rows], values[rows], markersize=3, label=f"{ridge:.3g}", **style)
        if own and "criterion_se" in path:
            error = path["criterion_se"].to_numpy()[rows]
            band = values[rows] - error, values[rows] + error
            ax.fill_between(x[rows], *band, color=f"C{rank}", alpha=0.2, linewidth=0)
    best, drawn = values[search.row], values[np.isfinite(values)]
    if "criterion_se" in path and len(drawn) and np.isfinite(best):
        # An overfitted model's held-out error can be so large as to flatten the rest.
        null = np.nanmax([best, *values[path["size"] == path["size"].min()]])
        span = null - drawn.min() + np.nan_to_num(path["criterion_se"].iloc[search.row])
        if span > 0 and drawn.max() > null + 2 * span:
            ax.set_ylim(drawn.min() - span, null + 2 * span)
    ax.plot(x[search.row], best, "o", color="black", markerfacecolor="none", markersize=9)
    _mark_model(ax, x[search.row], search)
    ax.set_ylabel(search.criterion + (" ± 1 s.e." if "criterion_se" in path else ""))
    if len(lines) > 1:
        add_legend(ax, lines, "Ridge")
    return ax


def _spreads(source: LiveRecord | Record, names: pd.Index, standardize: Any) -> Floats | None:
    """The standard deviation of each named column or term, if the plot is to be standardised."""
    if not (isinstance(standardize, bool | np.bool_) or standardize == "auto"):
        raise ValueError(f"standardize must be True, False or 'auto', not {standardize!r}.")
    predictor = source.predictor
    known = dict(zip(predictor.param_names()[predictor.slopes], source.statistics.spreads, strict=False))
    wanted = set(names) - known.keys()
    if wanted and standardize and isinstance(source, LiveRecord) and not predictor.is_complex:
        problem = source.dataset.problem
        share = problem.weights / problem.weights.sum()
        for term, label in enumerate(source.dataset.term_labels):
            if label in wanted:
                column = source.held.view(problem.terms.columns_of(np.array([term])))
                known[label] = float(np.sqrt(column.moments(share[None])[1][0, 0]))
    spreads = np.array([known.get(name, np.nan) for name in names])
    if standardize == "auto":
        return spreads if len(names) and spreads.max() > _COMPARABLE_SPREADS * spreads.min() else None
    if standardize and np.isnan(spreads).any():
        raise ValueError("standardize=True needs real columns' spreads, which this model does not hold.")
    return spreads if standardize else None


def plot_coef(source: LiveRecord | Record, inference: Any, standardize: Any, ax: Any) -> Any:
    predictor, statistics, search = source.predictor, source.statistics, source.search
    labels: Sequence[Any] | None = None
    if inference is not None:
        table = rows_to_show(inference, [*search.kept, *search.units])
        table = table[table["lower"].notna()]
        # In the rows of the plain plot, so that the two line up; the smallest p-values are shown.
        place = {name: i for i, name in enumerate(predictor.param_names())}
        table = table.iloc[np.argsort([place.get(name, len(place)) for name in table.index], kind="stable")]
        names, order = table.index, np.argsort(table["pvalue"].to_numpy(), kind="stable")
        estimates, lower, upper = table[["coef", "lower", "upper"]].to_numpy().T[:, None]
        meaning = "Coefficient, with interval\n(valid after selection)"
    else:
        slopes = predictor.slopes
        names, labels = predictor.param_names()[slopes], predictor.param_labels
        estimates = predictor.param_values()[:, slopes]
        estimates = np.abs(estimates) if predictor.is_complex else estimates
        lower = upper = estimates
        strength = estimates * (statistics.spreads or 1)
        meaning = "Modulus of the coefficient" if predictor.is_complex else "Coefficient"
        if statistics.covariance is not None:
            wald = Wald(predictor, statistics)
            lower, upper, strength = (part[:, slopes] for part in (*wald.interval(0.05), wald.ratios))
            meaning += ", with 95% interval" + "\n(ignoring the selection)" * bool(search.n_candidates)
        order = np.argsort(-np.abs(strength).max(axis=0), kind="stable")
    if (spreads := _spreads(source, names, standardize)) is not None:
        estimates, lower, upper = estimates * spreads, lower * spreads, upper * spreads
        meaning = meaning.replace("Coefficient", "Effect of one standard deviation")
    # A coefficient that runs off is drawn at the edge, and has no say in the scale.
    diverging = np.isin(np.arange(predictor.param_values().size), statistics.diverging)
    diverging = diverging.reshape(len(predictor.coef), -1)[:, predictor.slopes] & (inference is None)
    if diverging.any():
        estimates = np.where(diverging, np.copysign(np.inf, estimates), estimates)
    shown = np.sort(order[: max(_MAX_ROWS // len(estimates), 8)])
    ax = _labelled_rows(ax, names[shown], len(names), "No coefficient to show", min(len(estimates), 3))
    height = np.arange(len(shown)) + np.linspace(-0.4, 0.4, len(estimates) + 2)[1:-1, None]
    ax.axvline(0, color="black", linewidth=0.6)
    finite = np.concatenate([[0], *(part[:, shown].ravel() for part in (estimates, lower, upper))])
    finite = finite[np.isfinite(finite)]
    edges = np.array([finite.min(), finite.max()]) + np.array([-0.08, 0.08]) * (np.ptp(finite) or 1)
    points = []
    for c, own in enumerate(height):
        ax.hlines(own, *np.clip([lower[c, shown], upper[c, shown]], *edges), color=f"C{c}")
        for marker, end, side in (("<", edges[0], -np.inf), (">", edges[1], np.inf)):
            if (off := estimates[c, shown] == side).any():
                ax.plot(np.full(off.sum(), end), own[off], marker, color=f"C{c}", clip_on=False)
        points += ax.plot(estimates[c, shown], own, "o", color=f"C{c}", markersize=5)
        points[-1].set_label("" if labels is None else short_name(labels[c]))
    ax.set(xlim=edges, xlabel=meaning)
    if labels is not None and len(shown):
        ax.hlines(np.arange(1, len(shown)) - 0.5, *edges, color="0.88", linewidth=0.7)
        against = predictor.family.labels
        add_legend(ax, points, f"Against {short_name(against[0])}" if against and against != labels else None)
    return ax


def plot_stability(shares: Any, in_model: list[Any], ax: Any) -> Any:
    if not isinstance(shares, pd.Series):
        raise TypeError("stability must be the Series that stability() returned.")
    wanted = set(in_model)
    inside = np.array([term in wanted for term in shares.index], bool)
    order = np.lexsort((~inside, -shares.to_numpy()))
    order = order[(shares.to_numpy() > 0)[order] | inside[order]]
    shown = order[:_MAX_ROWS]
    ax, bars = _labelled_rows(ax, shares.index[shown], len(order), "No term was ever selected"), []
    for flag, colour, label in ((True, "C0", "In the model"), (False, _GREY, "Left out")):
        if len(places := np.flatnonzero(inside[shown] == flag)):
            bars.append(ax.barh(places, shares.iloc[shown[places]], color=colour, label=label))
    ax.set(xlim=(0, 1), xlabel="Share of half-samples that select it")
    if bars:
        add_legend(ax, bars, None)
    return ax


def plot_inclusion(x: Any, inclusion: Floats, labels: Sequence[Any], sets: list[list[int]], ax: Any) -> Any:
    ax, marks = _axes(ax, 3.8), []
    others = np.setdiff1d(np.arange(len(inclusion)), np.array([t for terms in sets for t in terms], np.intp))
    ax.plot(x[others], inclusion[others], ".", color="0.55", markersize=4, rasterized=len(others) > 5000)
    for term in others[np.argsort(-inclusion[others], kind="stable")[:_MAX_NAMED_POINTS]]:
        if inclusion[term] >= _WORTH_NAMING:
            right = x[term] > (x.min() + x.max()) / 2
            place = {"xytext": (-4 if right else 4, 2), "ha": "right" if right else "left"}
            style = {"textcoords": "offset points", "fontsize": "x-small", "color": "0.3", **AS_TEXT}
            ax.annotate(short_name(labels[term]), (x[term], inclusion[term]), **place, **style)
    for rank, terms in enumerate(sets):
        colour = f"C{rank % 9 + (rank % 9 >= 7)}"  # skip the cycle's grey, which marks terms in no set
        ax.vlines(x[terms], 0, inclusion[terms], color=colour, linewidth=0.8)
        marks += ax.plot(x[terms], inclusion[terms], "os^D"[rank // 9 % 4], color=colour, markersize=5)
        marks[-1].set_label(short_name(labels[terms[0]]) + f" or {len(terms) - 1} more" * (len(terms) > 1))
    if (x == x.round()).all():  # base pairs are written out, and are long
        ax.xaxis.get_major_locator().set_params(integer=True, nbins="auto" if x.max() < 1e6 else 5)
        ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set(ylim=(-0.03, 1.03), xlabel="Position of the term", ylabel="Probability that it is in the model")
    if sets:
        add_legend(ax, marks[:_MAX_NAMED_LINES], "95% credible sets")
    else:
        ax.set_title("No 95% credible set", fontsize="medium")
    return ax


def plot_calibration(curves: dict[Any, pd.DataFrame], forecast: str, ax: Any) -> Any:
    """`curves` has a table for each class or response; a single one has the key None."""
    ax, lines = _axes(ax, 4.5, 6.2 if len(curves) > 1 else 5), []
    for rank, (label, curve) in enumerate(curves.items()):
        x, colour = curve["predicted"], f"C{rank}"
        ax.fill_between(x, curve["lower"], curve["upper"], color=colour, alpha=0.15, linewidth=0)
        ax.vlines(x, curve["lower"], curve["upper"], color=colour, alpha=0.5, linewidth=0.8)
        lines += ax.plot(x, curve["observed"], "o-", color=colour, markersize=4, label=short_name(label))
    low, *_, high = sorted([*ax.get_xlim(), *ax.get_ylim()])
    ax.plot([low, high], [low, high], color="black", linestyle=":", linewidth=1)
    ax.set(xlim=(low, high), xlabel=f"Predicted {forecast}")
    ax.set(ylim=(low, high), ylabel="Observed, with 95% band")
    ax.set_title("Calibration on held-out rows", fontsize="medium")
    if len(lines) > 1:
        add_legend(ax, lines, None)
    return ax


def _imported(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install 'l0reg[plot]'.") from None


def new_figure(width: float, height: float) -> Any:
    return _imported("matplotlib.pyplot").figure(figsize=(width, height), layout="constrained")


def _axes(ax: Any, height: float = 4.5, width: float = 7.5) -> Any:
    if ax is None:
        return new_figure(width, height).subplots()
    if not isinstance(ax, _imported("matplotlib.axes").Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def _labelled_rows(ax: Any, names: Any, count: int, if_empty: str, depth: int = 1) -> Any:
    """Axes with a named row for each of `names`, from the top."""
    ax = _axes(ax, max(2.2, 1.3 + 0.22 * depth * len(names)))
    ax.set_yticks(range(len(names)), [short_name(name) for name in names], fontsize="small", **AS_TEXT)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    if count > len(names):
        ax.set_title(f"The strongest {len(names)} of {count}", fontsize="medium")
    if not count:
        ax.text(0.5, 0.5, if_empty, ha="center", va="center", transform=ax.transAxes, backgroundcolor="white")
    return ax


def _path_axis(ax: Any, path: pd.DataFrame) -> Floats:
    """Set up the x axis, and return where each row of the path stands on it. Models grow to the right."""
    alphas = path["alpha"].to_numpy()
    if np.isnan(alphas).all():
        ax.xaxis.set_major_locator(_imported("matplotlib.ticker").MaxNLocator(integer=True, min_n_ticks=1))
        ax.set_xlabel("Number of terms")
        return path["size"].to_numpy()
    if alphas.min() > 0:
        ax.set_xscale("log")
    ax.xaxis.set_inverted(True)
    ax.set_xlabel("Alpha")
    return alphas


def _mark_model(ax: Any, x: float, search: Search) -> None:
    ax.axvline(x, color="black", linestyle=":", linewidth=1.2)
    size = f"{search.size} of {search.n_candidates:,} terms"
    ax.set_title(f"{'Chosen' if search.chosen else 'This'} model (dotted): {size}", fontsize="medium")


def add_legend(ax: Any, handles: list[Any], title: str | None) -> None:
    place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
    legend = ax.legend(handles, ["."] * len(handles), title=title, fontsize="small", frameon=False, **place)
    legend.get_title().set(**AS_TEXT)
    # Set afterwards, since some releases of matplotlib drop a label that starts with an underscore.
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **AS_TEXT)


def short_name(label: Any, most: int = _MAX_NAME_LENGTH) -> str:
    """A long name loses its middle, since names that share a start differ at the end."""
    text = printable(str(label))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"

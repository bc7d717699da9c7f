"""The plot of each term's contribution against its variable."""

import math
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd

from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.inputs.gaps import MISSING_LEVEL
from l0reg.inputs.rows import plain
from l0reg.inputs.tables import FACTOR_KINDS, Kind, kind_of
from l0reg.results.contributions import contribution
from l0reg.results.intervals import standard_errors
from l0reg.results.plots import AS_TEXT, add_legend, new_figure, short_name
from l0reg.results.reported import Reported
from l0reg.results.wald import Wald
from l0reg.utils.arrays import Floats, Ints

_MOST_PANELS, _MOST_LEVELS, _MOST_LINES = 30, 30, 6
_POINTS, _MOST_TICKS_OF_RUG, _TICKS_OF_LEVEL = 200, 500, 30
_QUANTILES = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class _Variable:
    """A column of the caller's, on the rows that count."""

    values: pd.Series
    discrete: bool

    def levels(self, most: int) -> pd.Series:
        """The commonest, in their own order."""
        common = self.values[self.values.isin(self.values.value_counts().index[:most])].drop_duplicates()
        return common.sort_values(key=lambda own: own.astype(str) if own.dtype == object else own)

    def along(self) -> pd.Series:
        """Its places on the horizontal axis. Values that occur are among them, for a term like ``x == 0``."""
        if self.discrete:
            return self.levels(_MOST_LEVELS)
        numbers = self.values.dropna().to_numpy(float)
        occurring = np.quantile(numbers, np.linspace(0, 1, _POINTS), method="inverted_cdf")
        return pd.Series(np.union1d(np.linspace(numbers.min(), numbers.max(), _POINTS), occurring))

    def held_at(self, widely: bool) -> pd.Series:
        if self.discrete:
            return self.levels(_MOST_LEVELS if widely else _MOST_LINES)
        return self.values.quantile(
            (0, 0.5, 1) if widely else _QUANTILES, interpolation="lower"
        ).drop_duplicates()


def plot_effects(training: Reported, means: Floats) -> Any:
    predictor, weights, columns = training.predictor, training.dataset.problem.weights, training.columns()
    terms, counted = predictor.coding.by_term(predictor.columns), weights > 0
    strength = {
        label: float((contribution(predictor, means, columns, own)[:, counted] ** 2 @ weights[counted]).sum())
        for label, own in terms.items()
    }
    strongest = set(sorted(terms, key=lambda label: -strength[label])[:_MOST_PANELS])
    shown = [label for label in terms if label in strongest]
    table = training.table(predictor.columns)[counted] if training.dataset.relearn and shown else None
    across = max(min(math.ceil(math.sqrt(len(shown))), 5), min(len(shown), 3), 1)
    down = max(math.ceil(len(shown) / across), 1)
    figure = new_figure(0.6 + (4.4 if predictor.family.labels else 3.6) * across, 0.4 + 2.9 * down)
    for place, label in enumerate(shown):
        _draw(figure.add_subplot(down, across, place + 1), training, means, label, terms[label], table)
    if not shown:
        figure.text(0.5, 0.5, "The model has no terms", ha="center", va="center")
        return figure
    figure.supylabel("Part of the linear predictor", fontsize="medium")
    remarks = [f"The strongest {len(shown)} of {len(terms)} terms."] if len(shown) < len(terms) else []
    if training.statistics.covariance is None:
        remarks.append("No bands: this fit has no standard errors.")
    else:
        remarks.append(f"95% bands{', ignoring the selection' * bool(training.search.n_candidates)}.")
    figure.suptitle(" ".join(remarks), fontsize="medium")
    return figure


def _variables(
    training: Reported, label: Any, own: Ints, table: pd.DataFrame | None
) -> tuple[dict[Any, _Variable], bool]:
    """What a term is plotted against, and whether that is the design's own column."""
    predictor, counted = training.predictor, training.dataset.problem.weights > 0
    read = predictor.coding.variables(predictor.columns[own[0]])
    column = training.columns().columns(own[:1])[0, counted]
    inputs = (
        {} if table is None else {name: _named_gaps(table[name]) for names in read.values() for name in names}
    )
    # A test such as is.na(x) is best shown as its two answers.
    is_test = len(own) == len(read) == 1 and label not in inputs and bool(np.isin(column, (0, 1)).all())
    direct = table is None or (is_test and not predictor.coding.levels(predictor.columns[own]))
    return {
        name: _Variable(values, kind_of(values) > Kind.SPARSE or values.nunique() <= len(own) + 1)
        for name, values in ({label: pd.Series(column)} if direct else inputs).items()
    }, direct


def _named_gaps(values: pd.Series) -> pd.Series:
    """A factor's gaps as the level that they are in a model which kept their rows."""
    values = plain(values)
    if kind_of(values) not in FACTOR_KINDS or not values.hasnans:
        return values
    if isinstance(values.dtype, pd.CategoricalDtype) and MISSING_LEVEL not in values.cat.categories:
        values = values.cat.add_categories(MISSING_LEVEL)
    return values.fillna(MISSING_LEVEL)


def _draw(
    ax: Any, training: Reported, means: Floats, label: Any, own: Ints, table: pd.DataFrame | None
) -> None:
    predictor, (variables, direct) = training.predictor, _variables(training, label, own, table)
    first, *others = sorted(variables, key=lambda name: variables[name].discrete)
    main, along, lines = variables[first], variables[first].along(), list[Any]()
    classes = predictor.family.labels or [None]

    def curves(widely: bool) -> list[tuple[list[str], list[tuple[Floats, Floats]]]]:
        """Settings of the other variables that give one curve share it, or it would hide them."""
        found: dict[bytes, Any] = {}
        for setting in islice(product(*(variables[name].held_at(widely) for name in others)), _MOST_LEVELS):
            if direct:
                design = as_design(along.to_numpy(float)[:, None])
            else:
                held = {name: [value] * len(along) for name, value in zip(others, setting, strict=True)}
                grid = pd.DataFrame({first: along.array} | held)
                design = predictor.coding.encode(grid, predictor.columns[own], "nan")[0]
            effects = _effects(training, means, own, design)
            found.setdefault(np.array(effects).tobytes(), ([], effects))[0].append(
                ", ".join(map(_shown, setting))
            )
        return list(found.values())[:_MOST_LINES]

    drawn = curves(False)
    drawn = curves(True) if others and len(drawn) == 1 else drawn
    for settings, effects in drawn:
        for name, (effect, reach) in zip(classes, effects, strict=True):
            colour, known = f"C{len(lines)}", np.isfinite(effect)
            if main.discrete:
                x = np.arange(len(along)) + 0.6 * ((len(lines) + 0.5) / (len(drawn) * len(classes)) - 0.5)
                ax.vlines(x, effect - reach, effect + reach, color=colour)
                lines += ax.plot(x, effect, "o", color=colour, markersize=4)
            else:
                x, effect, reach = along.to_numpy()[known], effect[known], reach[known]
                ax.fill_between(x, effect - reach, effect + reach, color=colour, alpha=0.2, linewidth=0)
                lines += ax.plot(x, effect, color=colour)
            parts = ["\n".join(settings if len(settings) <= 4 else [*settings[:3], "…"])] if others else []
            lines[-1].set_label(", ".join(parts + ([] if name is None else [short_name(name)])))
    if not (direct or others) and main.values.hasnans:
        _mark_gaps(ax, training, means, own, first)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set_title(short_name(label), fontsize="medium", **AS_TEXT)
    _mark_axis(ax, main, along, "" if first == label else short_name(first))
    if len(lines) > 1:
        add_legend(ax, lines, ", ".join(map(short_name, others)) or None)


def _mark_gaps(ax: Any, training: Reported, means: Floats, own: Ints, name: Any) -> None:
    """The contribution of a row that lacks the number, as a dashed line."""
    design = training.predictor.coding.encode(
        pd.DataFrame({name: [np.nan]}), training.predictor.columns[own], "nan"
    )[0]
    for k, ((effect,), _) in enumerate(_effects(training, means, own, design)):
        if np.isfinite(effect):
            ax.axhline(effect, color=f"C{k}", linestyle="--", linewidth=0.8)
            place = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "bottom"}
            ax.text(0.98, effect, "missing", color=f"C{k}", fontsize="x-small", **place)


def _effects(training: Reported, means: Floats, own: Ints, design: Design) -> list[tuple[Floats, Floats]]:
    """For each class or response: the contribution of the term's `design`, and its band's half-width."""
    predictor, statistics = training.predictor, training.statistics
    family, m = predictor.family, len(predictor.coef)
    centred = design.columns(np.arange(len(own))) - means[own]
    effects = family.by_label(predictor.coef[:, own] @ centred)
    if statistics.covariance is None:
        return [(effect, np.full(len(effect), np.nan)) for effect in effects]
    gradients = np.zeros((len(predictor.param_list()), centred.shape[1]))
    gradients[predictor.slopes.start + own] = centred
    critical = Wald.of(predictor, statistics).critical(0.05)
    of_params = family.by_label(np.linalg.inv(family.as_params(np.eye(m))).astype(float))
    reaches = (critical * standard_errors(np.kron(row[:, None], gradients), statistics) for row in of_params)
    return list(zip(effects, reaches, strict=True))


def _mark_axis(ax: Any, main: _Variable, along: pd.Series, name: str) -> None:
    """Its levels' names, and the rug. Under a level, the rug is as wide as the level is common."""
    if main.discrete:
        names = [_shown(level) for level in along]
        slant = (
            {"rotation": 60, "ha": "right", "rotation_mode": "anchor"} if sum(map(len, names)) > 28 else {}
        )
        ax.set_xticks(range(len(names)), names, fontsize="x-small" if slant else "small", **slant, **AS_TEXT)
        ax.set_xlim(-0.5, len(names) - 0.5)
        counts = main.values.value_counts().loc[along.tolist()].to_numpy()
        ticks = np.minimum(np.ceil(counts / counts.max() * _TICKS_OF_LEVEL), counts)
        rug = np.concatenate(
            [j + 0.8 * (np.arange(k) - (k - 1) / 2) / _TICKS_OF_LEVEL for j, k in enumerate(ticks)]
        )
        if (total := main.values.nunique()) > len(names):
            name = f"{name} (the commonest {len(names)} of {total:,} levels)".strip()
    else:
        values = main.values.dropna().to_numpy(float)
        rug = np.quantile(
            values, np.linspace(0, 1, min(len(values), _MOST_TICKS_OF_RUG)), method="inverted_cdf"
        )
        ax.locator_params("x", nbins=5)
    ax.vlines(rug, 0, 0.035, color="0.3", linewidth=0.5, alpha=0.6, transform=ax.get_xaxis_transform())
    ax.margins(y=0.1)
    ax.set_xlabel(name, fontsize="small", **AS_TEXT)


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else short_name(value, 18)

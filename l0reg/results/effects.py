"""The plot of each term's contribution against its variable."""

import math
from dataclasses import dataclass
from itertools import chain, islice, product
from typing import Any

import numpy as np
import pandas as pd

from l0reg.design.kinds import as_design
from l0reg.inputs.gaps import MISSING_LEVEL
from l0reg.inputs.rows import plain
from l0reg.inputs.tables import FACTOR_KINDS, Kind, kind_of
from l0reg.results.intervals import Wald
from l0reg.results.plots import AS_TEXT, add_legend, new_figure, short_name
from l0reg.results.record import LiveRecord
from l0reg.utils.arrays import Floats, Ints

_MAX_PANELS, _MAX_LEVELS, _MAX_LINES = 30, 30, 6
_GRID_POINTS, _MAX_RUG_TICKS, _MAX_LEVEL_TICKS = 200, 500, 30

#: For each class or response: a term's contribution at some values, and the half-width of its band.
Effects = list[tuple[Floats, Floats]]


def plot_effects(training: LiveRecord, means: Floats) -> Any:
    predictor, weights, columns = training.predictor, training.dataset.problem.weights, training.columns()
    terms, counted = predictor.coding.by_term(predictor.columns), weights > 0
    strength = {
        label: float((predictor.contribution(means, columns, own)[:, counted] ** 2 @ weights[counted]).sum())
        for label, own in terms.items()
    }
    strongest = set(sorted(terms, key=lambda label: -strength[label])[:_MAX_PANELS])
    shown = [label for label in terms if label in strongest]
    table = training.table(predictor.columns)[counted] if training.dataset.relearn and shown else None
    across = max(min(math.ceil(math.sqrt(len(shown))), 5), min(len(shown), 3), 1)
    down = max(math.ceil(len(shown) / across), 1)
    figure = new_figure(0.6 + (4.4 if predictor.family.labels else 3.6) * across, 0.4 + 2.9 * down)
    for place, label in enumerate(shown):
        _Panel(training, means, label, terms[label], table).draw(figure.add_subplot(down, across, place + 1))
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


@dataclass(frozen=True)
class _Variable:
    """A column of the caller's, on the rows of positive weight."""

    values: pd.Series
    discrete: bool

    def levels(self, most: int) -> pd.Series:
        """The commonest levels, in their own order."""
        common = self.values[self.values.isin(self.values.value_counts().index[:most])].drop_duplicates()
        return common.sort_values(key=lambda own: own.astype(str) if own.dtype == object else own)

    def quantiles(self, most: int) -> Floats:
        return np.quantile(
            self.values.dropna().to_numpy(float), np.linspace(0, 1, most), method="inverted_cdf"
        )

    def grid(self) -> pd.Series:
        """Its values on the horizontal axis. Some that occur are among them, for a term like ``x == 0``."""
        if self.discrete:
            return self.levels(_MAX_LEVELS)
        occurring = self.quantiles(_GRID_POINTS)
        return pd.Series(np.union1d(np.linspace(occurring[0], occurring[-1], _GRID_POINTS), occurring))

    def held_at(self, widely: bool) -> pd.Series:
        """The values at which it gets a line, when another variable is on the axis."""
        if self.discrete:
            return self.levels(_MAX_LEVELS if widely else _MAX_LINES)
        levels = (0, 0.5, 1) if widely else (0.1, 0.5, 0.9)
        return self.values.quantile(levels, interpolation="lower").drop_duplicates()


class _Panel:
    """The plot of one term, which has the model's columns at `own`. `table` is a formula's data, if any."""

    def __init__(self, training: LiveRecord, means: Floats, label: Any, own: Ints, table: Any) -> None:
        self.training, self.means, self.label, self.own = training, means, label, own
        coding, columns = training.predictor.coding, training.predictor.columns[own]
        read = coding.variables(columns[0])
        column = training.columns().columns(own[:1])[0, training.dataset.problem.weights > 0]
        names = [] if table is None else list(chain(*read.values()))
        # A condition such as is.na(x) is best shown as its two answers.
        is_condition = len(own) == len(read) == 1 and label not in names and np.isin(column, (0, 1)).all()
        #: Whether the axis has the design's own column, and not a variable of the table.
        self.direct = table is None or bool(is_condition and not coding.levels(columns))
        inputs = (
            {label: pd.Series(column)} if self.direct else {name: _named_gaps(table[name]) for name in names}
        )
        self.variables = {
            name: _Variable(values, kind_of(values) > Kind.SPARSE or values.nunique() <= len(own) + 1)
            for name, values in inputs.items()
        }
        # A number goes on the axis if there is one, and each setting of the other variables gets a line.
        self.name, *self.others = sorted(inputs, key=lambda name: self.variables[name].discrete)
        self.grid = self.variables[self.name].grid()

    def _effects(self, rows: pd.DataFrame) -> Effects:
        predictor, statistics, own = self.training.predictor, self.training.statistics, self.own
        if self.direct:
            design = as_design(rows.to_numpy(float))
        else:
            design = predictor.coding.encode(rows, predictor.columns[own], "nan")[0]
        family, centred = predictor.family, design.columns(np.arange(len(own))) - self.means[own]
        effects = family.by_label(predictor.coef[:, own] @ centred)
        if statistics.covariance is None:
            return [(effect, np.full(len(effect), np.nan)) for effect in effects]
        wald, gradients = Wald(predictor, statistics), np.zeros((len(predictor.param_list()), len(rows)))
        gradients[predictor.slopes.start + own] = centred
        from_params = family.by_label(
            np.linalg.inv(family.as_params(np.eye(len(predictor.coef)))).astype(float)
        )
        errors = (wald.errors_of(np.kron(row[:, None], gradients)) for row in from_params)
        return [(effect, wald.critical(0.05) * error) for effect, error in zip(effects, errors, strict=True)]

    def _curves(self, widely: bool) -> list[tuple[list[str], Effects]]:
        """Each distinct curve, with the settings of the other variables that give it."""
        found: dict[bytes, Any] = {}
        settings = product(*(self.variables[name].held_at(widely) for name in self.others))
        for setting in islice(settings, _MAX_LEVELS):
            held = {name: [value] * len(self.grid) for name, value in zip(self.others, setting, strict=True)}
            effects = self._effects(pd.DataFrame({self.name: self.grid.array} | held))
            names, _ = found.setdefault(np.array(effects).tobytes(), ([], effects))
            names.append(", ".join(map(_shown, setting)))
        return list(found.values())[:_MAX_LINES]

    def draw(self, ax: Any) -> None:
        main, classes = self.variables[self.name], self.training.predictor.family.labels or [None]
        curves, lines = self._curves(False), list[Any]()
        if self.others and len(curves) == 1:
            curves = self._curves(True)
        for settings, effects in curves:
            for name, (effect, reach) in zip(classes, effects, strict=True):
                colour, known = f"C{len(lines)}", np.isfinite(effect)
                if main.discrete:
                    x = np.arange(len(effect)) + 0.6 * (
                        (len(lines) + 0.5) / (len(curves) * len(classes)) - 0.5
                    )
                    ax.vlines(x, effect - reach, effect + reach, color=colour)
                    lines += ax.plot(x, effect, "o", color=colour, markersize=4)
                else:
                    x, effect, reach = self.grid.to_numpy()[known], effect[known], reach[known]
                    ax.fill_between(x, effect - reach, effect + reach, color=colour, alpha=0.2, linewidth=0)
                    lines += ax.plot(x, effect, color=colour)
                parts = (
                    ["\n".join(settings if len(settings) <= 4 else [*settings[:3], "…"])]
                    if self.others
                    else []
                )
                lines[-1].set_label(", ".join(parts + ([] if name is None else [short_name(name)])))
        if not (self.direct or self.others) and main.values.hasnans:  # the contribution of a missing number
            for k, ((effect,), _) in enumerate(self._effects(pd.DataFrame({self.name: [np.nan]}))):
                if np.isfinite(effect):
                    ax.axhline(effect, color=f"C{k}", linestyle="--", linewidth=0.8)
                    place = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "bottom"}
                    ax.text(0.98, effect, "missing", color=f"C{k}", fontsize="x-small", **place)
        ax.axhline(0, color="black", linewidth=0.6)
        ax.set_title(short_name(self.label), fontsize="medium", **AS_TEXT)
        _mark_axis(ax, main, self.grid, "" if self.name == self.label else short_name(self.name))
        if len(lines) > 1:
            add_legend(ax, lines, ", ".join(map(short_name, self.others)) or None)


def _named_gaps(values: pd.Series) -> pd.Series:
    """A factor with its missing values as a level, as a model that kept those rows has them."""
    values = plain(values)
    if kind_of(values) not in FACTOR_KINDS or not values.hasnans:
        return values
    if isinstance(values.dtype, pd.CategoricalDtype) and MISSING_LEVEL not in values.cat.categories:
        values = values.cat.add_categories(MISSING_LEVEL)
    return values.fillna(MISSING_LEVEL)


def _mark_axis(ax: Any, main: _Variable, grid: pd.Series, name: str) -> None:
    """Name the levels, and draw the rug. Under a level, the rug is as wide as the level is common."""
    if main.discrete:
        names = [_shown(level) for level in grid]
        style = {"fontsize": "small", **AS_TEXT}
        if sum(map(len, names)) > 28:
            style |= {"fontsize": "x-small", "rotation": 60, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(range(len(names)), names, **style)
        ax.set_xlim(-0.5, len(names) - 0.5)
        counts = main.values.value_counts().loc[grid.tolist()].to_numpy()
        ticks = np.minimum(np.ceil(counts / counts.max() * _MAX_LEVEL_TICKS), counts)
        offsets = (0.8 * (np.arange(k) - (k - 1) / 2) / _MAX_LEVEL_TICKS for k in ticks)
        rug = np.concatenate([level + own for level, own in enumerate(offsets)])
        if (total := main.values.nunique()) > len(names):
            name = f"{name} (the commonest {len(names)} of {total:,} levels)".strip()
    else:
        rug = main.quantiles(min(main.values.count(), _MAX_RUG_TICKS))
        ax.locator_params("x", nbins=5)
    ax.vlines(rug, 0, 0.035, color="0.3", linewidth=0.5, alpha=0.6, transform=ax.get_xaxis_transform())
    ax.margins(y=0.1)
    ax.set_xlabel(name, fontsize="small", **AS_TEXT)


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else short_name(value, 18)

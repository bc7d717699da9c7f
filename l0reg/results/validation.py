"""The object that `L0Results.validate` returns."""

import math
from typing import Any

import pandas as pd

from l0reg.inference.validation.run import Outcome
from l0reg.results import plots, saving
from l0reg.results.layout import Summary
from l0reg.results.predictor import labelled
from l0reg.results.record import LiveRecord
from l0reg.utils.labels import listed, shortened

# A pickle holds plain data in this format. A change to it needs a new version, and must still read the old.
_FORMAT, _VERSION = "l0reg validation", 1
_MAX_TERMS_SHOWN = 5
# A slope of calibration is worth a sentence if its interval lies this far from 1.
_SLOPE_TOLERANCE = 0.05


class Validation:
    """How well a model predicts rows that took no part in choosing it. `L0Results.validate` makes it."""

    __module__ = "l0reg"  # pickles name the class by its public path

    def __init__(self, training: LiveRecord, outcome: Outcome) -> None:
        family, self._scores, self._selected = training.model.family, outcome.scores, outcome.selected
        self._predictions = labelled(outcome.predictions, outcome.index, family.mean_labels)
        self._curves = dict(zip(family.mean_labels or [None], outcome.curves, strict=True))
        self._forecast = "probability" if family.takes_labels else "mean"
        if family.takes_survival:
            self._forecast = f"risk of an event by time {outcome.horizon:.4g}"
        self._summary = _summarise(training, outcome)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "version": _VERSION,
            "scores": _table_state(self._scores),
            "predictions": _table_state(self._predictions),
            "selected": _table_state(self._selected),
            "curves": {label: _table_state(curve) for label, curve in self._curves.items()},
            "forecast": self._forecast,
            "summary": self._summary,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        saving.check_version(state, {_FORMAT: _VERSION})
        self._scores, self._selected = _restore_table(state["scores"]), _restore_table(state["selected"])
        self._predictions = _restore_table(state["predictions"])
        self._curves = {label: _restore_table(curve) for label, curve in state["curves"].items()}
        self._forecast, self._summary = state["forecast"], state["summary"]

    def __repr__(self) -> str:
        measure = self._scores.index[0]
        value, lower, upper = self._scores.loc[measure, ["validated", "lower", "upper"]]
        return f"<Validation: {measure} {value:.3f} ({lower:.3f} to {upper:.3f})>"

    @property
    def scores(self) -> pd.DataFrame:
        """By measure: ``apparent`` (in training), ``validated``, and its 95% ``lower`` and ``upper``."""
        return self._scores.copy()

    @property
    def predictions(self) -> Any:
        """Each row's held-out mean, averaged over repeats. In folds, a Cox risk is against the mean row."""
        return self._predictions.copy()

    @property
    def selected(self) -> pd.Series:
        """The share of folds that chose each term or group, highest first. With new rows it is 0 or 1.

        Under `shapes` it goes by variable and by pair of variables, for those that some fit chose.
        """
        return self._selected.copy()

    def summary(self) -> Summary:
        """The scores, beside those of a model without terms. It prints as the summary of a fit does."""
        return Summary("Validation", *self._summary)

    def plot(self, ax: Any = None) -> Any:
        """Plot the calibration curve, with its 95% band. Returns the Axes.

        It sets the mean response against the mean prediction, in up to ten groups of like predictions. For
        Cox's model it sets Kaplan and Meier's risk against the predicted one, at the median time of an event.
        """
        if not any(len(curve) for curve in self._curves.values()):
            raise ValueError(
                "plot() needs each held-out row's absolute risk, but the fitted rows lacked their strata, "
                "as they do with matched sets."
            )
        return plots.plot_calibration(self._curves, self._forecast, ax)


def _table_state(table: Any) -> dict[str, Any]:
    """A Series or a DataFrame of floats as lists, which do not depend on the version of pandas."""
    axes = []
    for axis in table.axes:
        if axis.nlevels == 1 and str(axis.dtype) in ("int64", "object", "str"):
            axes.append({"labels": axis.tolist(), "dtype": str(axis.dtype), "name": axis.name})
        else:  # the caller's own index of dates, categories or several levels is left for pandas to pickle
            axes.append(axis)
    name = table.name if table.ndim == 1 else None
    return {"values": table.to_numpy().tolist(), "axes": axes, "name": name}


def _restore_table(state: dict[str, Any]) -> Any:
    axes = [
        pd.Index(axis["labels"], axis["dtype"], name=axis["name"], tupleize_cols=False)
        if isinstance(axis, dict)
        else axis
        for axis in state["axes"]
    ]
    if len(axes) == 1:
        return pd.Series(state["values"], axes[0], float, state["name"])
    return pd.DataFrame(state["values"], axes[0], axes[1], float)


def _summarise(training: LiveRecord, outcome: Outcome) -> tuple[Any, ...]:
    """The arguments of `Summary` that follow its title."""
    family, search, fits = training.model.family, training.search, outcome.folds * outcome.repeats
    left = {"Dep. variable": shortened(training.dataset.coding.response_name, 60), "Family": family.name}
    size = search.size + len(search.kept)
    left["Model"] = "the posterior" if outcome.average else f"{size} term{'s' * (size != 1)}"
    folds = f"{outcome.repeats} x " * (outcome.repeats > 1) + f"{outcome.folds} folds"
    right = {"Scored on": folds if fits else "new rows", "No. observations": str(outcome.nobs)}
    chose = bool(fits and search.n_candidates)
    if chose:
        right["Effects in a fold" if search.shaped else "Terms in a fold"] = f"{outcome.selected.sum():.1f}"
    table = [["", "no terms", "apparent", "validated", "[0.025", "0.975]"]]
    for name, scores in outcome.scores.iterrows():
        table.append([str(name), *map(_figure, [outcome.null_scores[str(name)], *scores])])
    notes = ["Apparent scores are those of the training rows, and flatter the model. Report the validated."]
    if chose:
        notes[0] += " Each fold chose its terms afresh."
    notes += _slope_notes(outcome)
    if chose and len(often := outcome.selected[outcome.selected > 0]):
        shares = [f"{shortened(str(term), 40)} ({share:.0%})" for term, share in often.items()]
        notes.append(f"Chosen most often: {listed(shares, _MAX_TERMS_SHOWN)}.")
    if outcome.separated and not outcome.average:
        notes.append(
            f"In {outcome.separated} of {fits} folds the terms separated the responses, so some predictions "
            "are far too sure, and a few mistakes can decide the deviance."
        )
    if outcome.stopped:
        notes.append(f"In {outcome.stopped} of {fits} folds the fit stopped before it converged.")
    if outcome.unseen:
        fate = "Such a level is in no piece" if search.shaped else "Each got that term's mean contribution"
        notes.append(f"Rows with a level or a range that the fit had not seen: {outcome.unseen}. {fate}.")
    if fits and training.from_at:
        notes.append(
            f"The {'size' if search.alpha is None else 'alpha'} that at() chose was held in every fold."
        )
    if fits and getattr(training.settings.criterion, "candidates", None):
        notes.append(
            "The screen before this call saw every row and was not repeated, so these scores are too good."
        )
    return left, right, [table], notes


def _slope_notes(outcome: Outcome) -> list[str]:
    if "slope" not in outcome.scores.index or math.isnan(outcome.scores["validated"]["slope"]):
        return []
    lower, upper = outcome.scores.loc["slope", ["lower", "upper"]]
    verdict = "extreme" if upper < 1 - _SLOPE_TOLERANCE else "timid" if lower > 1 + _SLOPE_TOLERANCE else None
    if verdict:
        return [f"The slope of calibration should be 1: these predictions are too {verdict}."]
    return ["The slope of calibration should be 1. Below that, predictions are too extreme."]


def _figure(value: float) -> str:
    if math.isnan(value):
        return ""
    if abs(value) < 1e-9:
        return "0.000"
    return f"{value:.3f}" if 0.1 <= abs(value) < 1e4 else f"{value:.3g}" if abs(value) < 1 else f"{value:.6g}"

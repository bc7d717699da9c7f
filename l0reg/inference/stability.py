"""How often each term is selected in half of the rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.estimation.training import Training
from l0reg.inference.halves import over_halves, own_rows, select_within_reach
from l0reg.options.checks import check_integer
from l0reg.options.settings import Settings
from l0reg.options.subset import Auto, Exact
from l0reg.utils.arrays import Ints
from l0reg.utils.labels import as_index


def selection_shares(training: Training, resamples: int) -> pd.Series:
    training.refuse_shapes("stability()")
    resamples = check_integer("resamples", resamples, 1)
    settings, size = _repeated(training)
    found = over_halves(training, "stability", resamples, lambda half, _: _selected(half, settings, size))
    return shares_of(training.dataset.term_labels, found, "stability")


def shares_of(terms: Sequence[Any], found: Sequence[Ints], name: str) -> pd.Series:
    """Of some selections, the share that has each term, highest first."""
    labels = as_index(terms).rename("term")
    shares = np.bincount(np.concatenate(found), minlength=len(labels)) / len(found)
    return pd.Series(shares, labels, name=name).iloc[np.argsort(-shares, kind="stable")]


def _repeated(training: Training) -> tuple[Settings, int | None]:
    """What a half runs, and the size to take from its path if no criterion chooses again."""
    settings, selection, position = training.settings, training.selection, training.position
    if settings.penalty is None and isinstance(settings.solver, Auto | Exact):
        settings = replace(settings, solver=Auto(prove=False))  # nobody would read a half's proof
    if not (settings.holds_out or training.from_at) and len(selection.sizes) > 1:
        return settings, None
    size = int(selection.sizes[position])
    if settings.holds_out or settings.ridges is not None:
        settings = replace(settings, ridges=(float(selection.ridges[position]),))
    settings = replace(settings, criterion="bic")
    if settings.penalty is None:
        return replace(settings, sizes=(size,), max_size=None), size
    if len(settings.alphas or ()) == 1:
        return settings, None
    # An alpha that suits all the rows lets in far more noise in half of them, so the size is held.
    return replace(settings, alphas=None, max_size=size), size


def _selected(half: Problem, settings: Settings, size: int | None) -> Ints:
    if size == 0:
        return np.arange(0)
    selection = select_within_reach(own_rows(half), settings)
    if size is None:
        return selection.models[selection.chosen].terms
    return selection.models[int(np.argmax(np.where(selection.sizes <= size, selection.sizes, -1)))].terms

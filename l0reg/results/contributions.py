"""The linear predictor, term by term."""

import numpy as np
import pandas as pd

from l0reg.design.base import Design
from l0reg.design.pieces import SMALL
from l0reg.design.view import ColumnView
from l0reg.results.predictor import Predictor
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import as_index, unused_name


def contributions(predictor: Predictor, means: Floats, design: Design, index: pd.Index) -> pd.DataFrame:
    """`design` has the model's columns, and `means` (k x 1) their training means."""
    family, terms = predictor.family, predictor.coding.by_term(predictor.columns)
    parts = [contribution(predictor, means, design, own) for own in terms.values()]
    parts.append(np.repeat(predictor.intercept[:, None] + predictor.coef @ means, len(index), axis=1))
    names = as_index([*terms, unused_name("Intercept", terms)])
    if family.labels is not None:
        names = pd.MultiIndex.from_product([names, as_index(family.labels)])
    return pd.DataFrame(np.vstack([family.by_label(part) for part in parts]).T, index.view(), names)


def contribution(predictor: Predictor, means: Floats, design: Design, places: Ints) -> Floats:
    """m x n, for the model's columns at `places`."""
    coef = predictor.coef[:, places]
    if len(places) > 1 and len(places) * design.shape[0] > SMALL:  # a wide factor's dummies stay sparse
        return ColumnView(design, places).times(coef) - coef @ means[places]
    return coef @ (design.columns(places) - means[places])

"""Tables and short cuts shared by the tests of formulas and input."""

import json

import numpy as np
import pandas as pd

from l0reg.families import resolve_family
from l0reg.formula import dataset_from_formula, restore_coding
from l0reg.inputs import dataset_from_arrays


def table(n=60, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "a": rng.normal(size=n),
            "b": rng.uniform(1, 2, n),
            "k": rng.permutation(np.arange(n) % 3 + 1),
            "g": np.array(list("uvw"))[np.arange(n) % 3],
            "h": np.array(list("pq"))[np.arange(n) % 2],
        }
    )
    return data.assign(y=3 * data.a + 2 * (data.g == "v") + 0.3 * rng.normal(size=n))


def from_formula(formula, data, family="gaussian", **options):
    return dataset_from_formula(formula, data, resolve_family(family), **options)


def from_arrays(X, y, family="gaussian", **options):
    return dataset_from_arrays(X, y, resolve_family(family), **options)


def dense(design):
    return design.columns(np.arange(design.shape[1])).T


def matrix(dataset):
    return pd.DataFrame(dense(dataset.problem.design), columns=list(dataset.coding.column_names))


def every_column(dataset):
    return np.arange(dataset.problem.design.shape[1])


def encoded(coding, new, columns):
    return dense(coding.encode(new, np.asarray(columns, np.intp))[0])


def restored(coding, columns, functions=None):
    text = json.dumps(coding.state(np.asarray(columns, np.intp)), allow_nan=False)
    return restore_coding(json.loads(text), functions)

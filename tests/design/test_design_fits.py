"""However the matrix is held, the fit is the dense one."""

from functools import cache

import dask
import numpy as np
import pytest
from design_kinds import KINDS, whole_numbers
from numpy.testing import assert_allclose
from scipy.special import expit

from l0reg import CV, l0fit

X = whole_numbers(120, 150)
X[:, 5], X[:, 6] = 3, 0
ETA = X[:, [1, 70, 149]] @ [0.03, -0.04, 0.05]
RESPONSES = {
    "gaussian": ETA + np.random.default_rng(1).normal(size=120),
    "binomial": np.random.default_rng(2).random(120) < expit(ETA),
}
CASES = {
    "path": {"family": "gaussian"},
    "cv": {"family": "gaussian", "criterion": CV(folds=3), "max_size": 5, "ridge": 0.01},
    "classes": {"family": "binomial", "size": 3, "weights": 1 + np.arange(120) % 3, "keep": [2]},
    "groups": {"family": "gaussian", "size": 3, "groups": np.arange(150) // 3, "intercept": False},
    **{
        penalty: {"family": "gaussian", "penalty": penalty, "alpha": [1, 0.5, 0.3]}
        for penalty in ("l0", "mcp", "scad", "lasso")
    },
    "mcp-cv": {"family": "binomial", "penalty": "mcp", "alpha": [0.12, 0.08], "criterion": CV(folds=3)},
    **{
        f"{penalty}-cv": {
            "family": "gaussian",
            "penalty": penalty,
            "alpha": [1, 0.3],
            "criterion": CV(folds=3),
        }
        for penalty in ("l0", "scad", "lasso")
    },
}
# `l0fit` takes the caller's matrices; the two composite designs are made inside the package.
MATRICES = [kind for kind in KINDS if kind not in ("stacked", "view")]
FAR_FROM_DENSE = ["int8-fortran", "csr", "csc-untidy", "dask-both"]


def fit(matrix, case):
    with dask.config.set(scheduler="synchronous"):
        return l0fit(matrix, RESPONSES[CASES[case]["family"]], **CASES[case])


@cache
def dense_fit(case):
    return fit(X, case)


@pytest.mark.parametrize(
    ("kind", "case"),
    [(kind, case) for kind in MATRICES for case in CASES if case in ("path", "cv") or kind in FAR_FROM_DENSE],
)
@pytest.mark.filterwarnings("ignore::l0reg.exceptions.TuningWarning")
def test_each_kind_gives_the_dense_fit(kind, case):
    matrix, expected = KINDS[kind](X), dense_fit(case)
    result = fit(matrix, case)
    assert {"x1", "x70", "x149"} <= set(result.selected)
    assert result.selected == expected.selected
    assert_allclose(result.coef, expected.coef, rtol=1e-6)
    assert_allclose(result.path["criterion"], expected.path["criterion"], rtol=1e-6)
    assert_allclose(result.predict(matrix), expected.predict(X), rtol=1e-6)

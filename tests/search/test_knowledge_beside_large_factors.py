"""Bounds and hierarchy hold beside a factor with so many levels that it would otherwise be tabulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from l0reg import l0glm
from l0reg.design.factor import MANY_COLUMNS

pytestmark = pytest.mark.parametrize("keep", [None, ["g"]])


@pytest.fixture(scope="module")
def data():
    rng, levels = np.random.default_rng(0), MANY_COLUMNS + 10
    table = pd.DataFrame(rng.normal(size=(8 * levels, 3)), columns=list("abc"))
    codes = np.arange(len(table)) % levels
    mean = 3 * rng.normal(size=levels)[codes] + table.a * table.b - table.c
    return table.assign(g=pd.Categorical(codes), y=rng.normal(mean))


def test_bounds(data, keep):
    fit = l0glm("y ~ g + c + a:b", data, keep=keep, bounds={"c": (-0.7, None)})
    assert fit.params["c"] == -0.7
    assert fit.deviance == pytest.approx(smf.ols("I(y + 0.7 * c) ~ g + a:b", data).fit().ssr)


def test_hierarchy(data, keep):
    fit = l0glm("y ~ g + (a + b + c)^2", data, keep=keep, hierarchy=True)
    assert fit.deviance == pytest.approx(smf.ols("y ~ g + a * b + c", data).fit().ssr)

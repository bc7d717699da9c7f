"""Kept terms that fit the response exactly leave only rounding error, which no other term may explain."""

import numpy as np
import pandas as pd
import pytest

from l0reg import l0glm

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("family", ["gaussian", "huber", "gamma", "quasipoisson"])
@pytest.mark.parametrize(
    "options", [{}, {"criterion": "cv"}, {"penalty": "lasso"}, {"penalty": "l0"}], ids=str
)
def test_nothing_is_selected_and_nothing_is_warned_of(family, options):
    for seed, n in enumerate([900, 60, 900, 60]):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(n, 8)), columns=list("abcdefgh"))
        data["k"] = pd.Categorical(rng.integers(5, size=n))
        data["y"] = 2 * data.a + 1 if family in ("gaussian", "huber") else np.exp(2 * data.a + 1)
        fit = l0glm("y ~ .", data, family, keep=["a"], **options)
        assert fit.params.to_dict() == pytest.approx({"Intercept": 1, "a": 2})


def test_a_term_a_billion_times_weaker_than_the_kept_one_is_still_found():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 4)), columns=list("abcd"))
    data["y"] = 1e9 * data.a + data.c + rng.normal(size=200) / 10
    assert list(l0glm("y ~ .", data, keep=["a"]).params.index) == ["Intercept", "a", "c"]

"""Cox's model where the times, the strata or the coding of the status are awkward."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from l0reg import DataWarning, Holdout, l0fit, l0glm
from l0reg.sklearn import L0Regressor

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 2))
STEPS = np.ceil(4 * RNG.exponential(np.exp(-0.8 * X[:, 0])))
EVENT, SITE = RNG.random(300) < 0.7, np.arange(300) % 2


@pytest.mark.parametrize(("unit", "origin"), [(0.1, 0), (1e-12, 0), (1e9, 0), (1, 1.7e9)])
def test_rounding_ties_times_and_no_unit_or_origin_does(unit, origin):
    age = RNG.uniform(400, 800, 300) * unit
    time = (age + (origin + unit * STEPS)) - age
    fit, exact = (l0fit(X, np.column_stack([own, EVENT]), "cox", size=1) for own in (time, STEPS))
    assert_allclose(fit.params, exact.params)
    assert_allclose(fit.predict_survival(X, origin + 3 * unit), exact.predict_survival(X, 3))


def test_times_over_many_orders_of_magnitude_stay_apart():
    time = np.exp(3 * RNG.normal(size=300))
    fits = (
        l0fit(X, np.column_stack([own, EVENT]), "cox", size=2) for own in (time, time.argsort().argsort())
    )
    assert_allclose(*(fit.params for fit in fits))


def test_an_interval_that_is_only_rounding_error():
    start = np.append(np.nextafter(STEPS[0], 0), np.zeros(299))
    with pytest.warns(DataWarning, match="only by rounding error.*row 0"):
        fit = l0fit(X, np.column_stack([start, STEPS, EVENT]), "cox", size=1)
    start[0] -= 0.5
    assert_allclose(
        fit.refit().params, l0fit(X, np.column_stack([start, STEPS, EVENT]), "cox", size=1).params
    )


def test_a_curve_past_the_follow_up_of_its_stratum_warns():
    time = np.minimum(STEPS, np.where(SITE, 5, 9))
    fit = l0fit(X, np.column_stack([time, EVENT & (STEPS < 5)]), "cox", strata=SITE, size=1)
    for model in fit, pickle.loads(pickle.dumps(fit)):
        model.predict_survival(X[:2], strata=[0, 1])
        model.predict_survival(X[:2], 5, strata=[0, 1])
        model.predict_survival(X[:1], 9, strata=[0])
        with pytest.warns(DataWarning, match="follow-up, which is 5 in the stratum 1"):
            model.predict_survival(X[:2], [1, 6], strata=[0, 1])


@pytest.mark.parametrize("options", [{}, {"penalty": "lasso", "alpha": 0.02}])
def test_refit_of_a_strong_rare_term(options):
    rng = np.random.default_rng(0)
    x = 1.0 * (rng.random(300) < 0.07)
    y = np.column_stack([rng.exponential(np.exp(-2.3 * x)), np.ones(300)])
    assert_allclose(l0fit(x, y, "cox", **options).refit().params, l0fit(x, y, "cox").params, 1e-6)


@pytest.mark.parametrize(("fitted", "scored"), [(1, 0), (0, 1)])
def test_new_rows_may_code_the_status_the_other_way(fitted, scored):
    y, other = (np.column_stack([STEPS, EVENT + shift]) for shift in (fitted, scored))
    model = L0Regressor("cox", size=1).fit(X, y)
    assert model.score(X, other) == model.score(X, y) > 0.6
    assert_allclose(*(l0fit(X, y, "cox", criterion=Holdout((X, own))).path.criterion for own in (y, other)))


def test_scoring_without_the_strata_warns():
    y = np.column_stack([STEPS + 100 * SITE, EVENT])
    model = L0Regressor("cox", size=1).fit(X, y, strata=SITE)
    with pytest.warns(DataWarning, match="given none"):
        assert model.score(X, y) < model.score(X, y, strata=SITE) - 0.05


def test_matched_pairs_are_not_called_alike():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(2000, 5))).add_prefix("x")
    data = data.assign(t=rng.exponential(np.exp(-0.7 * data.x0)), e=1, s=np.arange(2000) // 2)
    assert l0glm("Surv(t, e) ~ . + strata(s) + cluster(s)", data, "cox").selected == ["x0"]

"""The bundled tables, and the simulator against the distributions that it claims."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax

from l0reg import l0fit
from l0reg.datasets import load_brain_cancer, load_credit, load_hitters, load_khan, load_leukemia, simulate


def test_leukemia_has_golubs_classes_and_markers():
    leukemia = load_leukemia()
    assert leukemia.shape == (38, 5001)
    assert leukemia["y"].value_counts().to_dict() == {"ALL": 27, "AML": 11}
    zyxin = leukemia.groupby("y", observed=True)["X95735_at"]
    assert zyxin.max()["ALL"] < zyxin.min()["AML"]


def test_credit_has_its_bad_loans_and_gaps():
    loans = load_credit()
    assert loans["Status"].value_counts(sort=False).to_dict() == {"good": 3200, "bad": 1254}
    assert (loans.isna().any(axis=1).sum(), loans["Income"].isna().sum()) == (415, 381)


def test_the_other_tables():
    assert load_khan()["y"].value_counts().to_dict() == {"BL": 8, "EWS": 23, "NB": 12, "RMS": 20}
    assert (load_khan("test").shape, load_khan("all").shape) == ((20, 2309), (83, 2309))
    hitters, brain = load_hitters(), load_brain_cancer()
    assert (hitters.shape, hitters["Salary"].isna().sum()) == ((322, 20), 59)
    assert list(hitters.select_dtypes("category")) == ["League", "Division", "NewLeague"]
    assert (brain.shape, brain["status"].sum()) == ((88, 8), 35)
    with pytest.raises(ValueError, match="subset"):
        load_khan("validation")


def covariance(structure, rho, p):
    apart = np.abs(np.subtract.outer(range(p), range(p)))
    mixing = np.eye(p)
    mixing[1:-1] += rho * (apart[1:-1] == 1)
    return {"toeplitz": rho**apart, "equal": np.where(apart, rho, 1), "banded": mixing @ mixing.T}[structure]


@pytest.mark.parametrize(
    ("structure", "rho"), [("toeplitz", 0.8), ("toeplitz", -0.5), ("equal", 0.6), ("banded", 0.5)]
)
def test_covariance_and_signal_to_noise_ratio(structure, rho):
    coef, sigma = np.array([1, 2, 0, 0, -1, 3.0]), covariance(structure, rho, 6)
    data = simulate(60_000, 6, coef=coef, correlation=rho, structure=structure, snr=4, intercept=2)
    assert data.noise == pytest.approx(np.sqrt(coef @ sigma @ coef / 4))
    assert data.prediction_error(coef + 1) == pytest.approx(sigma.sum())
    for rows in (data, data.draw(60_000)):
        assert_allclose(np.cov(rows.X.T), sigma, atol=0.03)
        assert_allclose(rows.eta, 2 + rows.X @ coef)
        assert np.std(rows.y - rows.eta) == pytest.approx(data.noise, rel=0.02)


@pytest.mark.parametrize(
    ("family", "options", "mean", "variance"),
    [
        ("gaussian", {"noise": 2}, lambda eta: eta, lambda mu: 4),
        ("binomial", {}, expit, lambda mu: mu * (1 - mu)),
        ("squared_hinge", {}, expit, lambda mu: mu * (1 - mu)),
        ("poisson", {}, np.exp, lambda mu: mu),
        ("gamma", {"dispersion": 0.3}, np.exp, lambda mu: 0.3 * mu**2),
        ("negbin", {}, np.exp, lambda mu: mu + 0.5 * mu**2),
    ],
)
def test_each_family_has_its_mean_and_variance(family, options, mean, variance):
    data = simulate(60_000, 4, 2, family, coef=0.5, intercept=0.3, **options)
    pearson = (data.y - mean(data.eta)) / np.sqrt(variance(mean(data.eta)))
    assert_allclose([pearson.mean(), pearson @ data.eta / 60_000, pearson.var()], [0, 0, 1], atol=0.03)


def test_huber_noise_is_heavy_tailed():
    data = simulate(60_000, 2, 1, "huber")
    # The upper 1% point of t with 3 degrees of freedom is 4.541.
    assert np.quantile(np.abs(data.y - data.eta), 0.98) == pytest.approx(4.541 / np.sqrt(3), rel=0.04)


def test_classes():
    data = simulate(60_000, 8, 4, "multinomial", responses=4, coef=[1, 2, 0.5, 1])
    assert_allclose(
        (np.eye(4)[data.y.astype(int)] - softmax(data.eta, axis=1)).T @ data.X / 60_000, 0, atol=0.01
    )
    data = simulate(50, 8, 4, "multinomial", separable=True)
    assert_array_equal(data.y, data.eta.argmax(axis=1))
    data = simulate(50, 8, 4, "binomial", separable=True)
    assert_array_equal(data.y, data.eta > 0)


@pytest.mark.parametrize("share", [0, 0.3, 0.8])
def test_survival_times_have_their_hazard_and_censoring(share):
    data = simulate(60_000, 4, 2, "cox", censoring=share, intercept=-1)
    time, event = data.y.T
    assert 1 - event.mean() == pytest.approx(share, abs=0.01)
    martingale = event - time * np.exp(data.eta)
    assert_allclose([martingale.mean(), *(martingale @ data.X / 60_000)], 0, atol=0.015)
    assert list(data.to_frame())[:3] == ["time", "event", "x0"]


def test_several_responses_share_their_columns():
    data = simulate(20_000, 9, 3, responses=4, snr=2, correlation=0.8)
    assert_array_equal(np.abs(data.coef), np.outer(np.arange(9) % 3 == 0, np.ones(4)))
    assert_allclose(data.eta.var(axis=0) / (data.y - data.eta).var(axis=0), 2, rtol=0.06)
    assert_array_equal(data.to_frame()[["y0", "y1", "y2", "y3", "x8"]], np.c_[data.y, data.X[:, 8]])


def test_positions_and_coefficients():
    assert simulate(5, 10, 3).support.tolist() == [0, 3, 6]
    assert simulate(5, 10, 0).support.tolist() == []
    assert simulate(5, 4, positions=[3, 1], coef=[7, 8]).coef.tolist() == [0, 8, 0, 7]
    assert simulate(5, 4, 1, coef=[0, 0, 5, 0]).coef.tolist() == [0, 0, 5, 0]
    data = simulate(5, 1000, 20, positions="random", coef=lambda rng, size: rng.uniform(2, 3, size))
    assert len(set(data.coef[data.coef >= 2])) == 20
    assert len(set(np.diff(data.support))) > 1
    assert_allclose((simulate(9, 5, 1, correlation=0.5, normalize=True).X ** 2).mean(axis=0), 1)


def test_seeds():
    data = simulate(3, 4, 2, random_state=1)
    assert_array_equal(data.y, simulate(3, 4, 2, random_state=1).y)
    assert_array_equal(data.draw(3).y, data.draw(3).y)
    others = [simulate(3, 4, 2), data.draw(3), data.draw(3, 1), data.draw(3).draw(3)]
    assert len({rows.X[0, 0] for rows in [data, *others]}) == 5


@pytest.mark.parametrize("structure", ["toeplitz", "equal", "banded"])
def test_memory_is_that_of_x(structure):
    simulate(2, 2, 1, correlation=0.5)
    tracemalloc.start()
    data = simulate(300, 5000, 5, correlation=0.5, structure=structure, normalize=True, snr=1)
    data.to_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * data.X.nbytes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 11}, "size"),
        ({"size": None}, "Give size"),
        ({"size": 2.0}, "integer"),
        ({"family": "normal"}, "family"),
        ({"structure": "ar1"}, "structure"),
        ({"correlation": 1.5}, "correlation"),
        ({"positions": [1, 1]}, "positions"),
        ({"positions": [1, 10]}, "positions"),
        ({"coef": [1, 2, 3]}, "coef"),
        ({"coef": np.ones(10)}, "coef"),
        ({"noise": 1, "snr": 1}, "not both"),
        ({"snr": 0}, "snr"),
        ({"size": 0, "snr": 1}, "signal"),
        ({"censoring": 0.5}, "cox"),
        ({"family": "poisson", "responses": 2}, "Several responses"),
        ({"family": "poisson", "coef": 100}, "smaller coef"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        simulate(20, 10, **{"size": 2, **options})


def test_ordered_classes_follow_proportional_odds():
    data = simulate(20_000, 3, family="ordinal", coef=[1.0, -0.5, 0.0], responses=5)
    np.testing.assert_allclose(np.bincount(data.y.astype(int)) / 20_000, 0.2, atol=0.02)
    np.testing.assert_allclose(l0fit(data.X, data.y, "ordinal", size=3).coef, data.coef, atol=0.05)


def test_tweedie_amounts_have_their_mean_variance_and_zeros():
    y = simulate(50_000, 1, 0, "tweedie", intercept=np.log(4), dispersion=2).y
    np.testing.assert_allclose([y.mean(), y.var(), (y == 0).mean()], [4, 16, np.exp(-2)], rtol=0.04)

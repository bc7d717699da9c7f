"""One battery over every family."""

import json
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from family_cases import CASES, draw, learned
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from l0reg.families import restore_family
from l0reg.families.registry import FAMILIES

every_family = pytest.mark.parametrize("case", CASES)


def setting(case, n=300, seed=0):
    """More rows than a kernel takes in one run, some of weight zero, and an offset."""
    rng = np.random.default_rng(seed)
    signal, weights = rng.normal(size=n), rng.integers(0, 4, n).astype(float)
    response = draw(case, rng, signal)
    family, y = learned(CASES[case][0], response, weights)
    offset, eta = rng.normal(0, 0.4, (2, family.n_predictors, n))
    loss = family.loss(y, weights, offset)
    return SimpleNamespace(**locals())


def test_the_battery_covers_every_family():
    assert {setting(case).family.name for case in CASES} >= set(FAMILIES)


@every_family
def test_gradient_against_finite_differences(case):
    s = setting(case)
    value, gradient, _ = s.loss.derivatives_at(s.eta)
    assert value == s.loss.value_at(s.eta) > 0
    for direction in s.rng.normal(size=(4, *s.eta.shape)):
        change = s.loss.value_at(s.eta + 1e-6 * direction) - s.loss.value_at(s.eta - 1e-6 * direction)
        assert_allclose(np.sum(gradient * direction), change / 2e-6, rtol=1e-6, atol=1e-9)


@every_family
def test_hessian_against_finite_differences(case):
    s = setting(case, n=900)
    z, m = s.rng.normal(size=(3, s.n)), s.family.n_predictors

    def gradient(coef):
        return (s.loss.derivatives_at(s.eta + coef.reshape(m, 3) @ z)[1] @ z.T).ravel()

    differences = np.array([(gradient(step) - gradient(-step)) / 2e-6 for step in 1e-6 * np.eye(3 * m)])
    assert_allclose(
        s.loss.hessian_at(s.eta, z), differences, rtol=1e-6, atol=1e-3 if case == "huber" else 1e-8
    )


@every_family
def test_curvature_is_within_the_bound_and_of_the_hessians_scale(case):
    s = setting(case)
    curvature = s.loss.derivatives_at(s.eta)[2]
    rows = s.weights > 0
    assert (curvature >= 0).all()
    assert (curvature[rows] <= s.loss.lipschitz * s.weights[rows] / s.weights.sum() * (1 + 1e-12)).all()
    trace = np.trace(s.loss.hessian_at(s.eta, np.eye(s.n))) / s.family.n_predictors
    assert_allclose(curvature.sum(), trace, rtol=0.1 if not s.family.has_intercept else 1e-10)
    assert s.loss.quadratic == (s.family.name == "gaussian")


@every_family
@settings(derandomize=True, deadline=None, max_examples=5)
@given(n=st.integers(40, 600), seed=st.integers(0, 999))
def test_weights_are_repeated_rows(case, n, seed):
    s = setting(case, n, seed)
    rows = np.repeat(np.arange(n), s.weights.astype(int))
    ones, total = np.ones(len(rows)), s.offset + s.eta
    family, y = learned(CASES[case][0], s.response.iloc[rows])
    assert_allclose(family.nuisance, s.family.nuisance, rtol=1e-8)
    value, gradient, _ = s.family.loss(y, ones, s.offset[:, rows]).derivatives_at(s.eta[:, rows])
    expected = s.loss.derivatives_at(s.eta)
    assert_allclose(value, expected[0], rtol=1e-11)
    assert_allclose([np.bincount(rows, part, n) for part in gradient], expected[1], atol=1e-13)
    assert_allclose(family.start(y, ones, s.offset[:, rows]), family.start(s.y, s.weights, s.offset))
    assert family.sample_size(y, ones) == family.sample_size(s.y, s.weights)
    deviance = family.deviance(y, ones, total[:, rows])
    assert_allclose(
        family.misfit(y, ones, deviance, total[:, rows]), family.misfit(s.y, s.weights, deviance, total)
    )
    assert_allclose(
        family.log_likelihood(y, ones, total[:, rows], 2), family.log_likelihood(s.y, s.weights, total, 2)
    )
    for metric in family.metrics:
        assert_allclose(
            family.held_out_score(metric, y, ones, total[None, :, rows]),
            family.held_out_score(metric, s.y, s.weights, total[None]),
        )


@every_family
@pytest.mark.parametrize("junk", [np.nan, np.inf, -1e300])
def test_a_row_of_weight_zero_may_hold_anything(case, junk):
    s = setting(case)
    spoiled = np.where(s.weights > 0, s.eta, junk)
    for ours, clean in zip(s.loss.derivatives_at(spoiled), s.loss.derivatives_at(s.eta), strict=True):
        assert_array_equal(ours, clean)


@every_family
def test_the_start_is_the_null_model(case):
    s = setting(case)
    zeros = np.zeros(s.eta.shape)
    start = s.family.start(s.y, s.weights, zeros)
    gradient = s.family.loss(s.y, s.weights, zeros + start[:, None]).derivatives_at(zeros)[1]
    assert_allclose(gradient.sum(axis=1), 0, atol=0.1 if case == "huber" else 1e-12)


@every_family
@pytest.mark.parametrize("size", [30, 800, 1e6, 1e300, np.inf])
def test_extreme_linear_predictors(case, size):
    s = setting(case)
    value, gradient, curvature = s.loss.derivatives_at(size * np.sign(s.eta))
    assert value > s.loss.value_at(s.eta)  # and so not NaN
    if value < np.inf:
        assert np.isfinite(gradient).all()
        assert (curvature >= 0).all()
    bounded_slope = case not in ("cloglog", "poisson", "gamma", "quasipoisson", "tweedie", "delayed_cox")
    assert value < np.inf or size > (1e6 if bounded_slope else 30)


@every_family
def test_held_out_deviances_add_up(case):
    s = setting(case)
    test = s.weights * (np.arange(s.n) % 3 == 0)
    train, fits = s.weights - test, np.array([s.eta, s.offset])
    if s.family.has_profile:
        s.family, fits = s.family.profiled(s.y, s.weights, s.eta), np.array([s.eta, s.eta])
    both = s.family.held_out_deviance(s.y, train, test, fits)
    both += s.family.held_out_deviance(s.y, 0 * train, train, fits)
    deviances = [s.family.deviance(s.y, s.weights, fit) for fit in fits]
    assert_allclose(both[0] - both[1], deviances[0] - deviances[1])
    if case != "negbin":
        assert_allclose(both, deviances)


@every_family
def test_unit_deviances_sum_to_the_deviance(case):
    s = setting(case)
    s.family = s.family.profiled(s.y, s.weights, s.eta)
    total = np.sum(s.weights @ s.family.resid_deviance(s.y, s.weights, s.eta) ** 2)
    if s.family.name == "cox":  # its deviance residuals come from the martingale residuals instead
        assert abs(s.weights @ s.family.resid_response(s.y, s.weights, s.eta)) < 1e-9
    else:
        assert_allclose(total, s.family.deviance(s.y, s.weights, s.eta))


@every_family
def test_state_survives_json(case):
    family = setting(case).family
    assert restore_family(json.loads(json.dumps(family.state(), allow_nan=False))) == family
    assert pickle.loads(pickle.dumps(family)) == family


@every_family
def test_reading_copies_and_refuses_missing_values(case):
    s = setting(case)
    assert not np.shares_memory(s.y, s.response.to_numpy())
    with pytest.raises(ValueError, match="missing"):
        s.family.read(s.response.reindex(range(s.n + 1)))


@every_family
def test_a_loss_refuses_arrays_of_unequal_length(case):
    s = setting(case)
    with pytest.raises(ValueError, match=r"length|shape"):
        s.family.loss(s.y, s.weights, s.offset[:, :-1])

"""Credible sets among near copies hold what they claim, and what limits them is announced."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, softmax

import l0reg
from l0reg import DataWarning, l0fit
from l0reg.datasets import load_leukemia
from l0reg.inference.posterior import pool, sampling


def near_copies(seed, copies, family, n=200, others=100, noise=0.03):
    """A block of near copies, one of which is the cause, and then unrelated columns."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, copies + others))
    X[:, :copies] = rng.normal(size=(n, 1)) + noise * X[:, :copies]
    cause = X[:, rng.integers(copies)]
    y = {
        "gaussian": 0.7 * cause + rng.normal(size=n),
        "binomial": 1.0 * (1.6 * cause + rng.logistic(size=n) > 0),
        "poisson": 1.0 * rng.poisson(np.exp(0.6 * cause)),
    }
    return X, y[family]


def chance_of_being_the_cause(X, y, family):
    """For each column, given that exactly one matters: by Newton's method on each, and Laplace's."""
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    if family == "gaussian":
        return softmax(-(len(y) - 1) / 2 * np.log1p(-((Z.T @ y / len(y) / y.std()) ** 2)))
    rows, coef = np.stack([np.ones_like(Z.T), Z.T], axis=1), np.zeros((Z.shape[1], 1, 2))
    for _ in range(15):
        eta = coef @ rows
        mean = expit(eta) if family == "binomial" else np.exp(eta)
        hessian = (rows * mean * (1 - mean * (family == "binomial"))) @ rows.swapaxes(1, 2)
        coef += (y - mean) @ rows.swapaxes(1, 2) @ np.linalg.inv(hessian)
    likelihood = (y * eta - (np.logaddexp(0, eta) if family == "binomial" else mean)).sum(axis=(1, 2))
    return softmax(likelihood - np.linalg.slogdet(hessian)[1] / 2)


def positions(terms):
    return [int(name[1:]) for name in terms]


@pytest.mark.parametrize(("copies", "others"), [(30, 0), (30, 500), (200, 100), (1000, 100)])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_set_among_near_copies_holds_the_cause(family, copies, others):
    held = []
    for seed in range(3):
        X, y = near_copies(seed, copies, family, others=others)
        (terms,) = l0fit(X, y, family).posterior().credible_sets()["terms"]
        held.append(chance_of_being_the_cause(X[:, :copies], y, family)[positions(terms)].sum())
    assert min(held) > 0.9
    assert 0.93 < np.mean(held) < 0.995


def test_two_blocks_of_near_copies_get_a_set_each():
    rng = np.random.default_rng(0)
    parents = rng.normal(size=(500, 2)) + rng.normal(size=(500, 1)) * 1.3
    X = np.c_[parents.repeat(250, axis=1) + 0.03 * rng.normal(size=(500, 500)), rng.normal(size=(500, 900))]
    sets = l0fit(X, X[:, 3] + X[:, 400] + 2 * rng.normal(size=500)).posterior().credible_sets()
    assert sorted(tuple(np.unique(np.array(positions(own)) // 250)) for own in sets["terms"]) == [(0,), (1,)]


def test_hundreds_of_exact_copies_are_one_set_and_are_saved(tmp_path):
    X, y = near_copies(0, 500, "binomial", noise=0)
    post = l0fit(X, y, "binomial").posterior()
    post.save(tmp_path / "post.json")
    for own in (post, l0reg.load(tmp_path / "post.json")):
        (terms,) = own.credible_sets()["terms"]
        assert sorted(positions(terms)) == list(range(500))


def test_a_pool_grows_for_the_rivals_of_a_term_and_says_if_it_cannot(monkeypatch):
    X, y = near_copies(1, 600, "binomial", others=1500)
    monkeypatch.setattr(sampling, "_USUAL_COLUMNS", 300)
    (terms,) = l0fit(X, y, "binomial").posterior().credible_sets()["terms"]
    assert chance_of_being_the_cause(X[:, :600], y, "binomial")[positions(terms)].sum() > 0.88
    monkeypatch.setattr(pool, "_MAX_COLUMNS", 300)
    with pytest.warns(DataWarning, match=r"room for 300 terms, and others deserve about [345]\d%"):
        assert "room for 300" in str(l0fit(X, y, "binomial").posterior().summary())


@pytest.mark.filterwarnings("ignore::l0reg.SeparationWarning")
def test_terms_outside_the_pool_count_in_every_size_and_are_announced():
    post = l0reg.l0glm("y ~ .", load_leukemia(), "binomial").posterior()
    size, text = post.inclusion.sum(), " ".join(str(post.summary()).split())
    assert post.sizes @ post.sizes.index == pytest.approx(size, abs=0.01)
    assert f"about {size:.1f} of" in repr(post)
    assert f"Terms in the model: {size:.1f}" in text
    assert "The chains chose among the likeliest" in text
    assert post.models(10**6)["probability"].sum() < 1


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6), st.sampled_from(["gaussian", "binomial"]), st.floats(0.3, 0.99), st.floats(0.02, 2)
)
def test_a_set_agrees_with_its_members(seed, family, level, noise):
    X, y = near_copies(seed, 6, family, n=60, others=6, noise=noise)
    with warnings.catch_warnings(action="ignore"):
        post = l0fit(X, y, family, n_jobs=1).posterior()
    sets = post.credible_sets(level)
    assert len({term for terms in sets["terms"] for term in terms}) == sets["terms"].map(len).sum()
    for terms, probability, purity in sets.itertuples(index=False):
        chances = post.inclusion[terms]
        assert level - 1e-9 <= probability <= min(chances.sum(), 1) + 1e-9
        assert probability >= chances.max() - 1e-9
        assert purity == pytest.approx(np.abs(np.corrcoef(X[:, positions(terms)].T)).min())


@pytest.mark.parametrize(("effect", "p"), [(1e3, 20), (1e5, 1000), (1e9, 20)])
def test_a_dominant_effect_that_hides_a_correlated_one_is_warned_of(effect, p):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, p))
    X[:, 5] = 0.8 * X[:, 5] + 0.6 * X[:, 7]
    y = effect * X[:, 7] + 0.6 * X[:, 5] + rng.normal(size=150)
    with pytest.warns(DataWarning, match=r"\(x5\).*keep"):
        l0fit(X, y, size=1).posterior()
    assert l0fit(X, y, keep=["x7"]).posterior().inclusion["x5"] > 0.95

"""The sampler against the sum over every subset, and against data drawn from its own prior."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from family_cases import CASES, draw
from scipy.special import expit, logsumexp

from l0reg import l0fit
from l0reg.inference.posterior import sampling

STRENGTHS = 12.0 * 2 ** np.arange(16)
LOG_STRENGTH = -np.log1p(STRENGTHS / 48) / 2


def log_subset_prior(p, expected_size):
    """Of one subset of each size, as the manual states it."""
    k = np.arange(p)
    odds = (k + 1) / (p - k)
    if expected_size is not None:
        return np.append(0, np.log(odds * expected_size / (1 + expected_size)).cumsum())
    size = 1 / ((np.maximum(np.arange(p + 1), 1) + 3) * (np.maximum(np.arange(p + 1), 1) + 4))
    return np.append(0, np.log(np.minimum(odds * size[1:] / size[:-1], 1 / 3)).cumsum())


def posterior_of(log_evidence, subsets, p, expected_size=None):
    """The inclusion probabilities, and each subset's."""
    heights = np.array(log_evidence) + log_subset_prior(p, expected_size)[[len(own) for own in subsets]]
    chances = np.exp(heights - logsumexp(heights))
    return np.array([chances[[j in own for own in subsets]].sum() for j in range(p)]), chances


def every_subset(p):
    return [own for size in range(p + 1) for own in combinations(range(p), size)]


def least_squares_evidence(Z, y, spare_rows):
    """The log evidence and the mean coefficients, from columns and a response freed of what is kept."""
    values, vectors = np.linalg.eigh(Z.T @ Z)
    along, precision = vectors.T @ Z.T @ y, len(y) / STRENGTHS[:, None]
    rss = y @ y - (along**2 / (values + precision)).sum(axis=1)
    logs = LOG_STRENGTH - np.log1p(values / precision).sum(axis=1) / 2 - spare_rows / 2 * np.log(rss)
    total = logsumexp(logs)
    return total, np.exp(logs - total) @ (along / (values + precision)) @ vectors.T


def correlated(rng, n, p):
    X = rng.normal(size=(n, p)) + 0.6 * rng.normal(size=(n, 1))
    X[:, 1] = X[:, 0] + 0.3 * X[:, 1]
    X[:, 3] = np.exp(X[:, 3] / 2)
    return X, 0.6 * X[:, 0] - 0.5 * X[:, 3] + 0.35 * X[:, 5]


def inclusion(post, p):
    return post.inclusion[[f"x{j}" for j in range(p)]].to_numpy()


@pytest.mark.parametrize("expected_size", [None, 1.5])
def test_least_squares_equals_enumeration(expected_size):
    rng, subsets = np.random.default_rng(0), every_subset(12)
    X, eta = correlated(rng, 70, 12)
    y = eta + rng.normal(size=70)
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    fits = [least_squares_evidence(Z[:, own], y - y.mean(), 69) for own in subsets]
    exact, chances = posterior_of([own[0] for own in fits], subsets, 12, expected_size)
    coef = np.zeros(12)
    for own, (_, mean), chance in zip(subsets, fits, chances, strict=True):
        coef[list(own)] += chance * mean

    post = l0fit(X, y).posterior(40_000, expected_size)
    assert ((exact > 0.15) & (exact < 0.85)).sum() >= 2
    np.testing.assert_allclose(inclusion(post, 12), exact, atol=0.015)
    np.testing.assert_allclose(post.coef * X.std(axis=0), coef, atol=0.015)
    sizes = np.bincount([len(own) for own in subsets], chances)
    np.testing.assert_allclose(post.sizes, sizes[: len(post.sizes)], atol=0.015)
    for terms, probability in post.models(5).itertuples(index=False):
        own = subsets.index(tuple(int(name[1:]) for name in terms))
        assert probability == pytest.approx(chances[own], abs=0.015)
    for terms, probability, purity in post.credible_sets(0.8).itertuples(index=False):
        members = [int(name[1:]) for name in terms]
        covered = chances[[not set(members).isdisjoint(own) for own in subsets]].sum()
        assert probability == pytest.approx(covered, abs=0.015)
        assert purity == pytest.approx(np.abs(np.corrcoef(X[:, members].T)).min())


def weighted(subsets, weights):
    """The log of each subset's product of weights, over the mean of that among subsets of its size."""
    products = pd.Series([np.prod(weights[list(own)]) for own in subsets])
    return np.log(products / products.groupby([len(own) for own in subsets]).transform("mean")).to_numpy()


def test_prior_weights_equal_enumeration():
    rng, subsets = np.random.default_rng(0), every_subset(11)
    X, eta = correlated(rng, 70, 11)
    y, weights = eta + rng.normal(size=70), np.exp(2 * rng.normal(size=11))
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    evidence = [least_squares_evidence(Z[:, own], y - y.mean(), 69)[0] for own in subsets]
    exact = posterior_of(evidence + weighted(subsets, weights), subsets, 11)[0]
    assert np.abs(exact - posterior_of(evidence, subsets, 11)[0]).max() > 0.2
    np.testing.assert_allclose(inclusion(l0fit(X, y).posterior(30_000, None, weights), 11), exact, atol=0.015)


def test_groups_kept_columns_counts_and_an_offset_equal_enumeration():
    rng, groups = np.random.default_rng(1), np.array([0, 1, 2, 3, 3, 3, 4, 5, 5, 6, 7])
    X, eta = correlated(rng, 50, 11)
    counts, offset = rng.integers(1, 3, 50), rng.normal(size=50)
    y = eta + X[:, 10] + offset + rng.normal(size=50)
    rows, rest = np.repeat(X, counts, axis=0), np.repeat(y - offset, counts)
    kept, n, blocks = np.c_[np.ones(len(rows)), rows[:, 10]], len(rows), []
    freed = np.eye(n) - kept @ np.linalg.pinv(kept)
    for group in range(7):
        block = rows[:, groups == group]
        blocks.append(freed @ np.linalg.qr(block - block.mean(axis=0))[0] * np.sqrt(n / block.shape[1]))
    subsets = every_subset(7)
    evidence = [
        least_squares_evidence(np.hstack([kept[:, :0], *(blocks[j] for j in own)]), freed @ rest, n - 2)[0]
        for own in subsets
    ]
    post = l0fit(X, y, groups=groups, keep=["x10"], weights=counts, offset=offset).posterior(12_000)
    np.testing.assert_allclose(post.inclusion.sort_index(), posterior_of(evidence, subsets, 7)[0], atol=0.025)


def bernoulli(y, eta, Z):
    mean = expit(eta)
    return eta @ y - np.logaddexp(0, eta).sum(axis=1), y - mean, (Z.T * (mean * (1 - mean))[:, None]) @ Z


def poisson(y, eta, Z):
    mean = np.exp(eta)
    return eta @ y - mean.sum(axis=1), y - mean, (Z.T * mean[:, None]) @ Z


def partial(y, eta, Z):
    """Cox's, without ties."""
    events = y[:, 1] > 0
    risks = np.exp(eta)[:, None] * (y[:, 0] >= y[events, :1])
    shares = risks / risks.sum(axis=2, keepdims=True)
    expected, means = shares.sum(axis=1), shares @ Z
    information = (Z.T * expected[:, None]) @ Z - means.transpose(0, 2, 1) @ means
    return (eta[:, events] - np.log(risks.sum(axis=2))).sum(axis=1), events - expected, information


def laplace_evidence(likelihood, y, Z, free, precisions):
    """For each prior precision, by Newton's method."""
    penalty = precisions[:, None] * (np.arange(Z.shape[1]) >= free)
    coef, step = np.zeros(penalty.shape), np.ones(1)
    coef[:, :free] = np.log(y.mean()) if likelihood is poisson else 0
    while np.abs(step).max(initial=0) > 1e-4:
        value, score, information = likelihood(y, coef @ Z.T, Z)
        value, hessian = (
            value - (penalty * coef**2).sum(axis=1) / 2,
            information + penalty[:, None] * np.eye(Z.shape[1]),
        )
        step = np.linalg.solve(hessian, (score @ Z - penalty * coef)[..., None])[..., 0]
        coef += step
    return value + ((Z.shape[1] - free) * np.log(precisions) - np.linalg.slogdet(hessian)[1]) / 2


@pytest.mark.parametrize(("family", "p"), [("binomial", 12), ("poisson", 10), ("cox", 8)])
def test_laplace_equals_enumeration(family, p):
    rng, n, subsets, log_strength = np.random.default_rng(2), 80, every_subset(p), LOG_STRENGTH[:7]
    X, eta = correlated(rng, n, p)
    Z, free = np.c_[np.ones(n), (X - X.mean(axis=0)) / X.std(axis=0)], int(family != "cox")
    if family == "binomial":
        y, likelihood = rng.binomial(1, expit(2 * eta + 1)), bernoulli
        curvature = y.var()
        log_strength = log_strength - STRENGTHS[:7] / (2 * n * curvature)
    elif family == "poisson":
        y, likelihood = rng.poisson(np.exp(0.7 * eta + 0.5)), poisson
        curvature = y.mean()
    else:
        y, likelihood = np.c_[rng.exponential(np.exp(-eta)), rng.random(n) < 0.8], partial
        curvature = y[:, 1].mean()
    evidence = [
        logsumexp(
            log_strength
            + laplace_evidence(
                likelihood, y, Z[:, [0] * free + [j + 1 for j in own]], free, n * curvature / STRENGTHS[:7]
            )
        )
        for own in subsets
    ]
    exact = posterior_of(evidence, subsets, p)[0]
    assert ((exact > 0.15) & (exact < 0.85)).sum() >= 2
    np.testing.assert_allclose(inclusion(l0fit(X, y, family).posterior(12_000), p), exact, atol=0.025)


def family_evidence(problem, Z, ridge):
    """Laplace's, from the family's own loss and Hessian, which other tests check."""
    family, n, free = problem.family, len(problem.weights), int(problem.intercept)
    m, Z = family.n_predictors, np.vstack([np.ones((free, n)), *Z])
    start = family.start(problem.y, problem.weights, np.zeros((m, n))) * free
    loss = family.loss(problem.y, problem.weights, np.zeros((m, n)) + start[:, None])
    penalty, coef = np.tile(ridge * (np.arange(len(Z)) >= free), m), np.zeros(m * len(Z))
    for _ in range(50):
        eta = coef.reshape(m, -1) @ Z
        value, gradient, _ = loss.derivatives_at(eta)
        hessian = loss.hessian_at(eta, Z) + np.diag(penalty)
        step = np.linalg.solve(hessian, (gradient @ Z.T).ravel() + penalty * coef)
        if (size := np.abs(step).max(initial=0)) < 1e-5:
            break
        coef -= step / max(size, 1)
    value += penalty @ coef**2 / 2
    fit = -m * (n - free) / 2 * np.log(value) if family.free_scale else -n * value / family.deviance_unit
    return fit + (m * (len(Z) - free) * np.log(ridge) - np.linalg.slogdet(hessian)[1]) / 2


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize(
    ("case", "weights"),
    [
        *((case, np.ones(5)) for case in CASES if case not in ("huber", "squared_hinge")),
        *((case, np.array([1, 6, 30, 0.3, 9])) for case in ("binomial", "poisson")),
    ],
)
def test_every_family_equals_enumeration_with_wide_terms(case, weights, local, monkeypatch):
    if local:  # as if the approximation were poor
        monkeypatch.setattr(sampling, "_TARGET_REJECTION", 1e-4)
    rng, n, groups, subsets = (
        np.random.default_rng(4),
        70,
        np.array([0, 1, 2, 2, 2, 3, 4, 4]),
        every_subset(5),
    )
    X, eta = correlated(rng, n, 8)
    post = l0fit(X, draw(case, rng, 0.7 * eta), CASES[case][0], groups=groups).posterior(6000, None, weights)
    sampler = post._source.run._sampler  # for the dispersion that it plugged in
    X = X - X.mean(axis=0)
    blocks = [np.linalg.qr(X[:, groups == j])[0].T * np.sqrt(n / np.sum(groups == j)) for j in range(5)]
    rungs = list(zip(sampler.prior.ridges[:10], sampler.prior.log_ridge, strict=False))
    evidence = [
        logsumexp(
            [family_evidence(sampler.problem, [blocks[j] for j in own], r) + prior for r, prior in rungs]
        )
        for own in subsets
    ]
    exact = posterior_of(evidence + weighted(subsets, weights), subsets, 5)[0]
    assert ((exact > 0.08) & (exact < 0.92)).any()
    np.testing.assert_allclose(post.inclusion.sort_index(), exact, atol=0.03)


@pytest.mark.filterwarnings("ignore:One effect dwarfs")
@pytest.mark.parametrize("effect", [0, 0.16, 0.5])
def test_a_term_that_waits_for_its_turn_or_is_left_out_equals_enumeration(effect):
    rng, n, groups, subsets = (
        np.random.default_rng(5),
        400,
        np.append(np.arange(4), [4] * 160),
        every_subset(5),
    )
    X = rng.normal(size=(n, 164))
    y = X[:, :3] @ [0.5, 0.15, 0.12] + X[:, 4:] @ rng.normal(0, effect / 3, 160) + rng.normal(size=n)
    X -= X.mean(axis=0)
    blocks = [np.linalg.qr(X[:, groups == j])[0] * np.sqrt(n / np.sum(groups == j)) for j in range(5)]
    evidence = [
        least_squares_evidence(np.hstack([X[:, :0], *(blocks[j] for j in own)]), y - y.mean(), n - 1)[0]
        for own in subsets
    ]
    post = l0fit(X, y, groups=groups).posterior(6000)
    np.testing.assert_allclose(post.inclusion.sort_index(), posterior_of(evidence, subsets, 5)[0], atol=0.05)


@pytest.mark.filterwarnings("ignore::l0reg.ConvergenceWarning")
def test_probabilities_and_intervals_are_calibrated_on_data_from_the_prior():
    rng, n, p = np.random.default_rng(3), 40, 16
    chances, truths, sets, means, responses = [], [], [], [], []
    for repeat in range(150):
        X = correlated(rng, n + 4, p)[0]
        X = (X - X[:n].mean(axis=0)) / X[:n].std(axis=0)
        strength = rng.choice(STRENGTHS, p=np.exp(LOG_STRENGTH - logsumexp(LOG_STRENGTH)))
        beta, size = np.zeros(p), min(rng.geometric(1 / 3) - 1, p)
        beta[rng.choice(p, size, replace=False)] = rng.normal(0, np.sqrt(strength / n), size)
        y = X @ beta + rng.normal(size=n + 4)
        post = l0fit(X[:n], y[:n], random_state=repeat, n_jobs=1).posterior(400, expected_size=2)
        chances += inclusion(post, p).tolist()
        truths += (beta != 0).tolist()
        for terms, probability, _ in post.credible_sets(0.8).itertuples(index=False):
            sets.append(probability - beta[[int(name[1:]) for name in terms]].any())
        if repeat < 60:
            for covered, kind, truth in ((means, "mean", X @ beta), (responses, "observation", y)):
                lower, upper = post.predict_interval(X[n:], 0.2, kind).to_numpy().T
                covered += ((lower <= truth[n:]) & (truth[n:] <= upper)).tolist()
    table = pd.DataFrame({"chance": chances, "truth": truths})
    for _, part in table.groupby(np.digitize(chances, [0.03, 0.1, 0.3, 0.7, 0.95])):
        error = np.sqrt((part.chance * (1 - part.chance)).sum())
        assert abs(part.truth.sum() - part.chance.sum()) < 3 * error + 1
    assert abs(np.mean(sets)) < 0.04
    assert 0.7 < np.mean(means) < 0.9
    assert 0.72 < np.mean(responses) < 0.88

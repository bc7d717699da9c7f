"""Poor starts, awkward problems and brute force, for the tests of proofs."""

import itertools

import numpy as np
import pytest
from family_cases import CASES, draw

from l0reg import l0fit
from l0reg.search.subset import exact
from l0reg.search.subset import path as subset
from l0reg.search.subset.base import SubsetSearch
from l0reg.solvers.state.active import Active


class FirstTerms(SubsetSearch):
    """A poor start."""

    def reach(self, sizes):
        for size, path in itertools.product(filter(None, sizes), self.paths):
            self.workspace.admit(np.arange(size))
            path.offer([Active(self.workspace, path.ridge).with_terms(np.arange(size)).fitted().snapshot()])


class RunnerUp(SubsetSearch):
    """The hardest start: every subset but the best is ruled out, so any bound that is too high shows."""

    def reach(self, sizes):
        self.workspace.admit_all()
        self.best = {}
        for size, path in itertools.product(filter(None, sizes), self.paths):
            fits = [
                Active(self.workspace, path.ridge).with_terms(np.array(terms)).fitted(True).snapshot()
                for terms in itertools.combinations(self.workspace.working.terms, size)
            ]
            if fits:
                self.best[path, size] = least = min(fit.score for fit in fits)
                worse = [fit for fit in fits if fit.score > least * (1 + 1e-6) + 1e-12] or fits
                path.offer([min(worse, key=lambda fit: fit.score)])


def fit_from(start, X, y, family="gaussian", **options):
    """The exact fit from this kind of start, and the last searches that were made."""
    searches = []

    def search(workspace, ridges, *_):
        searches.append(start(workspace, ridges))
        return searches[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subset, "_search", search)
        patch.setattr(exact.ExactSearch, "_search_thoroughly", lambda *_: None)  # it would hide a false bound
        return l0fit(X, y, family, **{"solver": "exact", **options}), searches


def assert_finds_the_best(X, y, family="gaussian", **options):
    searches = fit_from(RunnerUp, X, y, family, **options)[1]
    for search in searches[family == "huber" :]:  # the pilot of its scale proves nothing
        for (path, size), least in search.best.items():
            assert path.fits[size].optimal
            assert path.fits[size].score == pytest.approx(least, rel=1e-7, abs=1e-12)


def correlated(rng, n, p):
    return 0.8 * rng.normal(size=(n, 2)) @ rng.normal(size=(2, p)) + 0.5 * rng.normal(size=(n, p))


def least_squares(X, y, weights, ridge=0.0, n_free=1):
    """The objective of standardised columns, of which the first are not penalised."""
    root = np.sqrt(weights / weights.sum())[:, None]
    stacked = np.vstack([root * X, np.sqrt(ridge) * np.eye(X.shape[1])[n_free:]])
    target = np.zeros((len(stacked), y.size // len(y)))
    target[: len(y)] = root * y.reshape(len(y), -1)
    return np.square(target - stacked @ np.linalg.lstsq(stacked, target, rcond=1e-10)[0]).sum() / 2


def awkward_problem(seed, case):
    """Few rows, dependent columns, groups, weights and the rest, mixed at random."""
    rng = np.random.default_rng(seed)
    n, terms = rng.choice([14, 30, 90]), rng.integers(4, 10)
    groups = np.repeat(np.arange(terms), rng.choice([1, 1, 2, 3], terms) if rng.random() < 0.4 else 1)
    X = correlated(rng, n, len(groups))
    y = draw(case, rng, np.clip(X @ rng.normal(size=len(groups)) * rng.choice([0.05, 0.5]), -3, 3))
    for _ in range(rng.choice([0, 0, 1, 3])):
        target, *sources = rng.choice(len(groups), rng.integers(3, 5), replace=False)
        X[:, target] = X[:, sources].sum(axis=1) + rng.choice([0, 0, 1e-3]) * rng.normal(size=n)
    options = {
        "groups": groups,
        "ridge": [0.01, "auto", "auto", 1.0][rng.integers(4)],
        "weights": rng.integers(1, 4, n) if rng.random() < 0.3 else None,
        "standardize": bool(rng.random() < 0.8),
        "max_size": terms,
    }
    return X, y, CASES[case][0], options

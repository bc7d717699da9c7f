"""The textbook penalties and their optimality conditions, in plain NumPy."""

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter


def cost(penalty, t, level, gamma=None):
    if penalty == "lasso":
        return level * t
    if penalty == "mcp":
        gamma = gamma or 3
        return np.where(t <= gamma * level, level * t - t**2 / (2 * gamma), gamma * level**2 / 2)
    gamma = gamma or 3.7
    middle = (2 * gamma * level * t - t**2 - level**2) / (2 * (gamma - 1))
    return np.select([t <= level, t <= gamma * level], [level * t, middle], (gamma + 1) * level**2 / 2)


def slope(penalty, t, level):
    if penalty == "mcp":
        return np.maximum(level - t / 3, 0)
    return np.clip((3.7 * level - t) / 2.7, 0, level) if penalty == "scad" else level + 0 * t


def toeplitz(rng, n, p, rho):
    Z = rng.standard_normal((n, p))
    Z[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], Z, axis=1)


def linear(seed, n, p, size, rho=0.5, snr=10.0):
    """Equally spaced unit coefficients on standardised columns, and their positions."""
    rng = np.random.default_rng(seed)
    X = toeplitz(rng, n, p, rho)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    truth = np.arange(size) * (p // size)
    eta = X[:, truth].sum(axis=1)
    return X, eta + np.sqrt(np.mean(eta**2) / snr) * rng.standard_normal(n), truth


class Point:
    """One model of a path, on blocks that are made orthonormal here. Only the loss is the package's."""

    def __init__(self, fit, model, X, standardize=True):
        problem = fit._source.dataset.problem
        share = problem.weights / problem.weights.sum()
        coef = np.zeros((len(model.coef), X.shape[1]))
        coef[:, model.columns] = model.coef
        self.eta = model.intercept[:, None] + coef @ X.T
        offset = np.zeros_like(self.eta) + (0 if problem.offset is None else problem.offset)
        self.loss = model.family.loss(problem.y, problem.weights, offset)
        self.alpha, self.ridge, self.blocks, self.coefs = model.alpha, model.ridge, [], []
        centred = X - share @ X if problem.intercept or not model.family.has_intercept else X
        self.free = np.hstack([np.ones((len(X), int(problem.intercept))), centred[:, problem.terms.kept]])
        for term in range(len(problem.terms)):
            columns = problem.terms.columns_of(np.array([term]))
            block = centred[:, columns]
            root = np.linalg.cholesky((block.T * share) @ block)
            root = root if standardize or len(columns) > 1 else np.eye(1)
            self.blocks.append(np.linalg.solve(root, block.T))
            self.coefs.append(coef[:, columns] @ root)
        self.norms = np.array([np.linalg.norm(b) for b in self.coefs])
        self.widths = np.array([len(block) for block in self.blocks])

    @classmethod
    def along(cls, fit, X, standardize=True):
        return [cls(fit, model, X, standardize) for model in fit._source.selection.models if model.converged]

    def objective(self, penalty, l1=0.0):
        smooth = self.loss.value_at(self.eta) + self.ridge / 2 * self.norms @ self.norms
        roots = np.sqrt(self.widths)
        if penalty == "l0":
            return smooth + self.alpha * self.widths @ (self.norms > 0) + l1 * roots @ self.norms
        return smooth + cost(penalty, self.norms, self.alpha * roots).sum()

    def violation(self, penalty, level=None, support_only=False):
        """The distance from stationarity."""
        gradient = self.loss.derivatives_at(self.eta)[1]
        worst = np.abs(gradient @ self.free).max(initial=0)
        for block, b, norm in zip(self.blocks, self.coefs, self.norms, strict=True):
            own = gradient @ block.T + self.ridge * b
            pull = slope(penalty, norm, (self.alpha if level is None else level) * np.sqrt(len(block)))
            if norm:
                worst = max(worst, np.linalg.norm(own + pull * b / norm))
            elif not support_only:
                worst = max(worst, np.linalg.norm(own) - pull)
        return worst

    def _entering(self, eta, term, l1):
        """The least loss and charge with `term` added to `eta`."""
        block = self.blocks[term]
        level = l1 * np.sqrt(len(block))
        value, gradient, _ = self.loss.derivatives_at(eta)
        start = -(gradient @ block.T).ravel()
        if self.loss.quadratic:
            value -= max(np.linalg.norm(start) - level, 0) ** 2 / (2 * (1 + self.ridge))
        elif np.linalg.norm(start) > level:

            def objective(b):
                value, gradient, _ = self.loss.derivatives_at(eta + b.reshape(len(eta), -1) @ block)
                norm = np.linalg.norm(b)
                pull = (self.ridge + level / norm) * b
                return value + self.ridge / 2 * norm**2 + level * norm, (gradient @ block.T).ravel() + pull

            value = minimize(objective, start / 100, jac=True).fun
        return value + self.alpha * len(block)

    def _leaving(self, l1):
        """For each term of the model: the loss and its own charges, and eta without it."""
        for term in np.flatnonzero(self.norms):
            norm, width = self.norms[term], self.widths[term]
            paid = self.ridge / 2 * norm**2 + self.alpha * width + l1 * np.sqrt(width) * norm
            yield self.loss.value_at(self.eta) + paid, self.eta - self.coefs[term] @ self.blocks[term]

    def best_gain(self, l1=0.0):
        """By brute force, the most that one addition or removal lowers an L0 objective."""
        now = self.loss.value_at(self.eta)
        gains = [now - self._entering(self.eta, term, l1) for term in np.flatnonzero(self.norms == 0)]
        return max(gains + [paid - self.loss.value_at(eta) for paid, eta in self._leaving(l1)])

    def exchange_gain(self, l1=0.0):
        """The same for one exchange, with the other coefficients held."""
        outside = np.flatnonzero(self.norms == 0)
        return max(
            paid - self._entering(eta, term, l1) for paid, eta in self._leaving(l1) for term in outside
        )

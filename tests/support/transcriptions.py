"""SDARL and slow kill in plain NumPy, as their papers state them, and fits by SciPy."""

import numpy as np
from scipy.special import expit, xlogy

MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}


def with_intercept(X):
    return np.column_stack([np.ones(len(X)), (X - X.mean(0)) / X.std(0)])


def summed_loss(family, y, eta):
    if family == "gaussian":
        return np.sum((y - eta) ** 2) / 2
    if family == "binomial":
        return np.sum(np.logaddexp(0, eta) - y * eta)
    return np.sum(np.exp(eta) - y * eta + xlogy(y, y) - y)


def newton(family, Z, y, ridge=0.0):
    """Minimises the mean loss plus the ridge, which spares column 0."""
    b, penalty = np.zeros(Z.shape[1]), ridge * (np.arange(Z.shape[1]) > 0)

    def objective(b):
        return summed_loss(family, y, Z @ b) / len(y) + penalty @ b**2 / 2

    for _ in range(100):
        mean = MEANS[family](Z @ b)
        weight = {"gaussian": np.ones(len(y)), "binomial": mean * (1 - mean), "poisson": mean}[family]
        hessian = (Z.T * weight) @ Z / len(y) + np.diag(penalty)
        step = np.linalg.solve(hessian, Z.T @ (y - mean) / len(y) - penalty * b)
        while objective(b + step) > objective(b) + 1e-14:
            step /= 2
        b = b + step
        if np.abs(step).max() < 1e-11:
            break
    return b, objective(b)


def largest(values, count):
    """Positions among the slopes, counted with the intercept at 0."""
    return np.sort(np.argsort(-np.abs(values[1:]), kind="stable")[:count]) + 1


def sdarl_sets(family, X, y, sizes, line_search=True, max_iter=100, nu=0.9, sigma=0.1, first_tau=1.0):
    """For each size in turn, warm started: the active sets visited."""
    Z, n = with_intercept(X), len(y)

    def refit(active):
        b, columns = np.zeros(Z.shape[1]), np.r_[0, active].astype(int)
        b[columns] = newton(family, Z[:, columns], y)[0]
        d = Z.T @ (y - MEANS[family](Z @ b)) / n
        d[columns] = 0
        return b, d

    b, d = refit([])
    for size in sizes:
        visited = [largest(b + d, size)]
        while True:
            b, d = refit(visited[-1])
            tau = first_tau
            while True:
                active = largest(b + tau * d, size)
                trial = np.zeros_like(b)
                trial[np.r_[0, active]] = (b + tau * d)[np.r_[0, active]]
                change = (summed_loss(family, y, Z @ trial) - summed_loss(family, y, Z @ b)) / n
                if not line_search or change <= -sigma * tau * np.sum(d[active] ** 2):
                    break
                tau *= nu
            if np.array_equal(active, visited[-1]) or len(visited) > max_iter:
                break
            visited.append(active)
        yield [active - 1 for active in visited]


def slow_kill_steps(family, X, y, q, T=100, eta0=50.0, squeeze=True):
    """After each step: the coefficients (intercept first) and rho."""
    Z, (n, p) = with_intercept(X), X.shape
    L = 0.25 if family == "binomial" else 1.0
    s, rho = min(q, n * L**2 / np.log(np.e * p)), L * np.linalg.norm(Z, 2) ** 2
    b, alive, level = np.zeros(p + 1), np.ones(p + 1), 0
    b[0] = newton(family, Z[:, :1], y)[0][0]
    for t in range(T + 1):
        count = int(q + (T - t) / (t * T / (p - q) + 2 * T / (p - 2 * q)) + 1e-9)
        gradient = alive * (Z.T @ (MEANS[family](Z @ b) - y))

        def step(rho, b=b, gradient=gradient, count=count):
            a = 1 / (2 * np.sqrt(count / s) - 1)
            eta = eta0 / rho if count <= 2 * q else a if q >= n / 2 else min(a, eta0 / rho)
            moved, new = b - gradient / rho, np.zeros_like(b)
            kept = largest(moved, count)
            new[0], new[kept] = moved[0], moved[kept] / (1 + eta)
            bregman = summed_loss(family, y, Z @ new) - summed_loss(family, y, Z @ b) - gradient @ (new - b)
            return new, rho / 2 * np.sum((new - b) ** 2) >= bregman

        if step(rho)[1]:
            for _ in range(5):
                if not step(rho / 2)[1]:
                    break
                rho /= 2
        else:
            while not step(rho)[1]:
                rho *= 2
        b = step(rho)[0]
        if squeeze and int(np.log2(p / count)) > level:
            level, alive = int(np.log2(p / count)), np.r_[1, b[1:] != 0]
        yield b, rho


def efron_hazard(start, stop, event, risk, until):
    """The cumulative hazard when each of d tied events takes a d-th of their risk out of the risk set."""
    total = 0.0
    for time in np.unique(stop[event & (stop <= until)]):
        failing, at_risk = event & (stop == time), (start < time) & (time <= stop)
        gone = np.arange(failing.sum()) / failing.sum()
        total += np.sum(1 / (risk[at_risk].sum() - gone * risk[failing].sum()))
    return total

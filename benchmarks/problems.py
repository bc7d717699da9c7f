"""The problems of the speed comparison, and how an answer to one is scored."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, xlogy
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.preprocessing import PolynomialFeatures

from l0reg.datasets import Simulation, fetch_libsvm, load_hitters, load_khan, load_leukemia, simulate


def _li(n: int, p: int, size: int, family: str, random_state: int) -> Simulation:
    low = 5 * np.sqrt(2 * np.log(p) / n)
    return simulate(
        n, p, size, family, correlation=0.5, structure="banded", normalize=True, positions="random",
        coef=lambda rng, count: rng.uniform(low, 100 * low, count), random_state=random_state,
    )  # fmt: skip


def _signs(strength: float) -> Callable[[np.random.Generator, int], np.ndarray]:
    return lambda rng, count: strength * rng.choice([-1, 1], count)


def _yang(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.normal(np.repeat([0.5, 5, 10, 20, 50], 10), np.repeat(np.sqrt([1, 2, 3, 4, 5]), 10))


def _most_rows(X: pd.DataFrame, y: pd.Series, family: str, random_state: int) -> Simulation:
    """Nine tenths of a real data set, so that draws differ. Its true coefficients are unknown."""
    rows = np.random.default_rng(random_state).permutation(len(y))[: len(y) * 9 // 10]
    some = X.to_numpy(float)[rows]
    some = np.ascontiguousarray(some[:, np.ptp(some, axis=0) > 0])  # abess refuses a constant column
    return replace(
        simulate(10, 2, 1, family), X=some, y=y.to_numpy(float)[rows], coef=np.zeros(some.shape[1])
    )


def _leukemia(random_state: int) -> Simulation:
    data = load_leukemia()
    return _most_rows(data.drop(columns="y"), data.y == "AML", "binomial", random_state)


def _hitters(random_state: int) -> Simulation:
    data = load_hitters().dropna()
    X = pd.get_dummies(data.drop(columns="Salary"), drop_first=True)
    return _most_rows(X, np.log(data.Salary), "gaussian", random_state)


def _libsvm(name: str, random_state: int) -> Simulation:
    data = fetch_libsvm(name)
    return _most_rows(data.drop(columns="y"), data.y == data.y.max(), "binomial", random_state)


def _gene(random_state: int) -> Simulation:
    """The gene that varies most, from all the others."""
    genes = load_khan().drop(columns="y")
    return _most_rows(genes, genes.pop(genes.var().idxmax()), "gaussian", random_state)


def _diabetes(random_state: int) -> Simulation:
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    products = PolynomialFeatures(include_bias=False).set_output(transform="pandas").fit_transform(X)
    return _most_rows(products.drop(columns="sex^2"), y, "gaussian", random_state)


def _breast_cancer(random_state: int) -> Simulation:
    return _most_rows(*load_breast_cancer(return_X_y=True, as_frame=True), "binomial", random_state)


_she = partial(simulate, positions=range(0, 100, 10), correlation=0.9)
_glm = partial(simulate, 1000, 10_000, correlation=0.5, positions="random")

#: For each name: what draws the problem, given `random_state`, and the size asked for.
PROBLEMS: dict[str, tuple[Callable[..., Simulation], int]] = {
    "banded": (partial(_li, 800, 5000, 100, "gaussian"), 100),
    "banded-logistic": (partial(_li, 240, 5000, 10, "binomial"), 10),
    "toeplitz": (partial(_she, 150, 5000), 15),
    "equal": (partial(_she, 150, 5000, structure="equal"), 15),
    "separable": (partial(_she, 500, 2000, family="binomial", separable=True), 15),
    "dense-truth": (partial(simulate, 500, 2000, 100, correlation=0.5, snr=10), 100),
    "small-equal": (partial(simulate, 250, 1000, 20, correlation=0.9, structure="equal", snr=300), 20),
    "logistic": (partial(_glm, 20, "binomial", coef=_signs(1.0)), 20),
    "poisson": (partial(_glm, 15, "poisson", coef=_signs(0.25)), 15),
    "wide": (partial(simulate, 1000, 100_000, 50, correlation=0.5, snr=10), 50),
    "tall": (partial(simulate, 100_000, 500, 25, correlation=0.7, snr=1), 25),
    "leukemia": (_leukemia, 3),
    "hitters": (_hitters, 6),
    "blocks": (
        partial(
            simulate, 1000, 2050, correlation=0.5, coef=_yang, snr=9,
            positions=[510 * block + j for block in range(5) for j in range(10)],
        ),
        50,
    ),
}  # fmt: skip


#: The same for real tables.
TABLES: dict[str, tuple[Callable[..., Simulation], int]] = {
    "leukemia": PROBLEMS["leukemia"],
    "colon": (partial(_libsvm, "colon-cancer"), 4),
    "duke": (partial(_libsvm, "duke"), 4),
    "madelon": (partial(_libsvm, "madelon"), 10),
    "splice": (partial(_libsvm, "splice"), 10),
    "breast cancer": (_breast_cancer, 5),
    "one of Khan's genes": (_gene, 4),
    "diabetes, with products": (_diabetes, 10),
    "hitters": PROBLEMS["hitters"],
}


def refitted_loss(data: Simulation, coef: np.ndarray) -> float:
    """Half the deviance of SciPy's own fit on the selected columns; for classes, with a ridge of 0.1."""
    chosen, y = data.X[:, np.flatnonzero(coef)], data.y
    Z = np.column_stack([np.ones(len(y)), (chosen - chosen.mean(0)) / chosen.std(0)])
    if data.family == "gaussian":
        return float(np.linalg.lstsq(Z, y, rcond=None)[1][0] / 2)

    def objective(b: np.ndarray) -> tuple[float, np.ndarray]:
        eta, slopes = Z @ b, np.r_[0, b[1:]]
        if data.family == "poisson":
            return np.sum(np.exp(eta) - y * eta + xlogy(y, y) - y), Z.T @ (np.exp(eta) - y)
        loss = np.sum(np.logaddexp(0, eta) - y * eta) + 0.05 * slopes @ slopes
        return loss, Z.T @ (expit(eta) - y) + 0.1 * slopes

    return float(minimize(objective, np.zeros(Z.shape[1]), jac=True, method="BFGS").fun)


def f1(data: Simulation, coef: np.ndarray) -> float:
    chosen = np.flatnonzero(coef)
    return 2 * np.isin(chosen, data.support).sum() / (len(chosen) + len(data.support))

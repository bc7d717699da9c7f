"""l0reg beside abess, L0Learn and skglm on the same arrays, one thread each."""

from collections.abc import Callable
from dataclasses import dataclass

import abess
import fastsparsegams
import numpy as np
import skglm
from problems import PROBLEMS, f1, refitted_loss

from l0reg import l0fit
from l0reg.datasets import Simulation

#: Fits, and returns what scores the answer (lower is better) once the clock has stopped.
Contestant = Callable[[Simulation, int], Callable[[], float]]
ABESS = {
    "gaussian": abess.LinearRegression,
    "binomial": abess.LogisticRegression,
    "poisson": abess.PoissonRegression,
}


def ours(data: Simulation, **options):
    return l0fit(data.X, data.y, data.family, n_jobs=1, **options)


def our_size(data: Simulation, size: int, solver: str = "auto"):
    fit = ours(data, size=size, solver=solver)
    return lambda: refitted_loss(data, fit.coef)


def our_sdarl(data: Simulation, size: int):
    return our_size(data, size, "sdarl")


def our_path(data: Simulation, size: int):
    fit = ours(data, max_size=size * 3 // 2)
    return lambda: refitted_loss(data, fit.at(size=size).coef)


def abess_size(data: Simulation, size: int):
    model = ABESS[data.family](support_size=[size], thread=1).fit(data.X, data.y)
    return lambda: refitted_loss(data, model.coef_)


def abess_path(data: Simulation, size: int):
    ABESS[data.family](support_size=list(range(size * 3 // 2 + 1)), thread=1).fit(data.X, data.y)
    return lambda: abess_size(data, size)()  # it keeps only the model that it chose


def our_l0(data: Simulation, size: int):
    fit = ours(data, penalty="l0", max_size=size * 3 // 2)
    return lambda: 1 / max(f1(data, fit.at(alpha=alpha).coef) for alpha in fit.path.alpha)


def l0learn_l0(data: Simulation, size: int):
    y, loss = (2 * data.y - 1, "Logistic") if data.family == "binomial" else (data.y, "SquaredError")
    model = fastsparsegams.fit(
        np.asfortranarray(data.X),
        y.astype(float),
        loss=loss,
        algorithm="CDPSI",
        max_support_size=size * 3 // 2,
    )
    return lambda: 1 / max(f1(data, coef) for coef in model.coeffs[0].toarray().T)


def _prices(data: Simulation) -> np.ndarray:
    return (
        np.abs((data.y - data.y.mean()) @ data.X / data.X.std(0)).max()
        / len(data.y)
        * np.geomspace(1, 0.05, 100)
    )


def _mean_mcp_objective(data: Simulation, prices: np.ndarray, coefs: np.ndarray) -> float:
    """`coefs` has a row for each price, in the data's units."""
    losses = (data.y[:, None] - data.X @ coefs.T).var(axis=0) / 2
    held = np.minimum(np.abs(coefs) * data.X.std(0), 3 * prices[:, None])
    return float(np.mean(losses + np.sum(prices[:, None] * held - held**2 / 6, axis=1)))


def our_mcp(data: Simulation, size: int):
    prices = _prices(data)
    fit = ours(data, penalty="mcp", alpha=prices)
    return lambda: _mean_mcp_objective(data, prices, np.array([fit.at(alpha=price).coef for price in prices]))


def skglm_mcp(data: Simulation, size: int):
    prices, spread = _prices(data), data.X.std(0)
    Z = np.asfortranarray((data.X - data.X.mean(0)) / spread)
    coefs = skglm.MCPRegression(gamma=3).path(Z, data.y, prices)[1]
    return lambda: _mean_mcp_objective(data, prices, coefs[: len(spread)].T / spread)


@dataclass(frozen=True)
class Race:
    title: str
    peer: str
    ours: Contestant
    theirs: Contestant
    problems: tuple[str, ...]


_SUBSETS = tuple(name for name in PROBLEMS if name != "blocks")
RACES = {
    "size": Race("One size", "abess", our_size, abess_size, _SUBSETS),
    "path": Race("Every size", "abess", our_path, abess_path, _SUBSETS),
    "sdarl": Race("SDARL alone", "abess", our_sdarl, abess_size, _SUBSETS),
    "l0": Race(
        "L0 path",
        "L0Learn",
        our_l0,
        l0learn_l0,
        ("banded", "toeplitz", "separable", "dense-truth", "small-equal"),
    ),
    "mcp": Race("MCP path", "skglm", our_mcp, skglm_mcp, ("blocks", "banded", "toeplitz")),
}

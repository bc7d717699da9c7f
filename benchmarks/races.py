"""l0reg beside abess, L0Learn, skglm, adelie and glmnet on the same arrays, one thread each.

adelie needs NumPy 1, so it runs under the interpreter that the variable ADELIE_PYTHON names.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import abess
import fastsparsegams
import numpy as np
import pandas as pd
import skglm
from problems import PROBLEMS, TABLES, f1, refitted_loss
from scipy.special import xlogy
from timing import DEPARTURES, best_time

from l0reg import l0fit, l0glm
from l0reg.datasets import Simulation

#: Returns its time, and a score for its answer: the lower the better.
Contestant = Callable[[Simulation, int], tuple[float, float]]
HERE = Path(__file__).parent
ADELIE_PYTHON = os.environ.get("ADELIE_PYTHON", "")
GLMNET = ["Rscript", str(HERE / "glmnet.R")]
BUDGET = 0.3  # a call is repeated, up to five times, until it has taken so many seconds
LIMIT = 50  # seconds for one contestant on one draw
ABESS = {
    "gaussian": abess.LinearRegression,
    "binomial": abess.LogisticRegression,
    "poisson": abess.PoissonRegression,
}


def timed(call, *arguments, **options):
    return best_time(partial(call, *arguments, **options), budget=BUDGET)


def entry(contestant, data, size):
    """In a process of its own, since a peer does not always finish. None if it did not."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    child = context.Process(target=lambda: writer.send(contestant(data, size)))
    child.start()
    writer.close()
    try:
        return reader.recv() if reader.poll(LIMIT) else None
    except EOFError:
        return None
    finally:
        child.kill()
        child.join()


def ours(data: Simulation, **options):
    return timed(l0fit, data.X, data.y, data.family, n_jobs=1, **options)


def our_size(data: Simulation, size: int, solver: str = "auto"):
    seconds, fit = ours(data, size=size, solver=solver)
    return seconds, refitted_loss(data, fit.coef)


def our_sdarl(data: Simulation, size: int):
    return our_size(data, size, "sdarl")


def our_path(data: Simulation, size: int):
    seconds, fit = ours(data, max_size=size * 3 // 2)
    return seconds, refitted_loss(data, fit.at(size=size).coef)


def _abess(data: Simulation, sizes: list[int] | None):
    return ABESS[data.family](support_size=sizes, thread=1).fit(data.X, data.y)


def abess_size(data: Simulation, size: int):
    seconds, model = timed(_abess, data, [size])
    return seconds, refitted_loss(data, model.coef_)


def abess_path(data: Simulation, size: int):
    """It keeps only the model that it chose, so `abess_size` gives its score."""
    return timed(_abess, data, list(range(size * 3 // 2 + 1)))[0], np.nan


def our_default(data: Simulation, size: int):
    """From a DataFrame to the printed summary. In place of a score, the number of terms."""
    table = pd.DataFrame(data.X).add_prefix("x").assign(y=data.y)

    def call():
        fit = l0glm("y ~ .", table, data.family, n_jobs=1)
        str(fit.summary())
        return len(fit.selected)

    return timed(call)


def abess_default(data: Simulation, size: int):
    seconds, model = timed(_abess, data, None)
    return seconds, np.count_nonzero(model.coef_)


def our_l0_path(data: Simulation, size: int) -> tuple[float, list[np.ndarray]]:
    """The time, and the coefficients of each model on the path."""
    seconds, fit = ours(data, penalty="l0", max_size=size * 3 // 2)
    return seconds, [fit.at(alpha=alpha).coef for alpha in fit.path.alpha]


def l0learn_path(data: Simulation, size: int) -> tuple[float, list[np.ndarray]]:
    y, loss = (2 * data.y - 1, "Logistic") if data.family == "binomial" else (data.y, "SquaredError")
    options = {"loss": loss, "algorithm": "CDPSI", "max_support_size": size * 3 // 2}
    seconds, model = timed(fastsparsegams.fit, data.X, y.astype(float), **options)
    return seconds, list(model.coeffs[0].toarray().T)


def our_l0(data: Simulation, size: int):
    seconds, coefs = our_l0_path(data, size)
    return seconds, 1 / max(f1(data, coef) for coef in coefs)


def l0learn_l0(data: Simulation, size: int):
    seconds, coefs = l0learn_path(data, size)
    return seconds, 1 / max(f1(data, coef) for coef in coefs)


def standardised(data: Simulation) -> Simulation:
    """By columns too, as the solvers of penalised paths want it."""
    X = np.array(data.X, order="F")
    X -= X.mean(axis=0)
    X /= np.sqrt(np.einsum("ij,ij->j", X, X) / len(X))
    return replace(data, X=X, y=data.y.astype(float))


def _alphas(data: Simulation) -> np.ndarray:
    return np.abs((data.y - data.y.mean()) @ data.X).max() / len(data.y) * np.geomspace(1, 0.05, 100)


def _mean_objective(data: Simulation, coefs: np.ndarray, gamma: float = np.inf) -> float:
    """Under MCP, or the lasso if `gamma` is infinite. `coefs` has a row for each alpha, intercept first."""
    y, alphas, used = data.y, _alphas(data)[:, None], np.flatnonzero(coefs[:, 1:].any(axis=0))
    slopes = coefs[:, 1 + used]
    eta = coefs[:, :1] + slopes @ data.X[:, used].T
    if data.family == "gaussian":
        losses = (y - eta) ** 2 / 2
    elif data.family == "binomial":
        losses = np.logaddexp(0, eta) - y * eta
    else:
        losses = np.exp(eta) - y * eta + xlogy(y, y) - y
    held = np.minimum(np.abs(slopes), gamma * alphas)
    return float(losses.mean() + np.sum(alphas * held - held**2 / (2 * gamma), axis=1).mean())


def _our_penalised(data: Simulation, penalty: str, gamma: float):
    alphas = _alphas(data)
    seconds, fit = ours(data, penalty=penalty, alpha=alphas)
    coefs = np.array([np.r_[at.intercept, at.coef] for at in (fit.at(alpha=alpha) for alpha in alphas)])
    return seconds, _mean_objective(data, coefs, gamma)


def our_mcp(data: Simulation, size: int):
    return _our_penalised(data, "mcp", 3)


def our_lasso(data: Simulation, size: int):
    return _our_penalised(data, "lasso", np.inf)


def skglm_mcp(data: Simulation, size: int):
    seconds, path = timed(skglm.MCPRegression(gamma=3).path, data.X, data.y, _alphas(data))
    return seconds, _mean_objective(data, np.roll(path[1].T, 1, axis=1), 3)


def outside(command: list[str], family: str, **arrays: np.ndarray) -> tuple[float, np.ndarray | None]:
    """Run a peer that times itself, so that neither its start nor its reading of the arrays counts."""
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            np.asarray(array, float).ravel("F").tofile(Path(folder) / name)
        printed = subprocess.run(
            [*command, folder, family, str(BUDGET)], capture_output=True, check=True, timeout=LIMIT - 5
        )
        coefs = Path(folder) / "coefs"
        return float(printed.stdout), np.fromfile(coefs) if coefs.exists() else None


def _outside_lasso(command: list[str], data: Simulation):
    seconds, coefs = outside(command, data.family, X=data.X, y=data.y, alphas=_alphas(data))
    return seconds, _mean_objective(data, coefs.reshape(-1, 1 + data.X.shape[1]))


def adelie_lasso(data: Simulation, size: int):
    return _outside_lasso([ADELIE_PYTHON, str(HERE / "lasso_adelie.py")], data)


def glmnet_lasso(data: Simulation, size: int):
    return _outside_lasso(GLMNET, data)


@cache
def outside_version(peer: str) -> str | None:
    """None if that peer cannot be run."""
    command = {
        "adelie": [ADELIE_PYTHON, "-c", "import adelie; print(adelie.__version__)"],
        "glmnet": ["Rscript", "-e", 'cat(format(packageVersion("glmnet")))'],
    }[peer]
    try:
        return subprocess.run(command, capture_output=True, check=True, text=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        advice = "set ADELIE_PYTHON to a Python that has it" if peer == "adelie" else "install it in R"
        print(f"{peer} is skipped: {advice}.", file=sys.stderr)
        DEPARTURES.append(f"{peer} is missing")
        return None


@dataclass(frozen=True)
class Race:
    title: str
    peer: str
    ours: Contestant
    theirs: Contestant
    problems: tuple[str, ...]
    penalised: bool = False  # both get `standardised` data
    scored_by: Contestant | None = None  # if not by `theirs`
    answers_count: bool = True  # SDARL is there for its speed, and often settles for a poorer subset

    @property
    def runs_outside(self) -> bool:
        return self.peer in ("adelie", "glmnet")


_SUBSETS = tuple(name for name in PROBLEMS if name != "blocks" and name not in TABLES)
_L0 = ("banded", "toeplitz", "separable", "dense-truth", "small-equal")
_MCP = ("blocks", "banded", "toeplitz", "hitters")
_LASSO = (*_MCP, "logistic", "poisson", "tall", "leukemia")
RACES = (
    Race("One size", "abess", our_size, abess_size, _SUBSETS),
    Race("Every size", "abess", our_path, abess_path, _SUBSETS, scored_by=abess_size),
    Race("SDARL alone", "abess", our_sdarl, abess_size, _SUBSETS, answers_count=False),
    Race("L0 path", "L0Learn", our_l0, l0learn_l0, _L0, True),
    Race("MCP path", "skglm", our_mcp, skglm_mcp, _MCP, True),
    Race("Lasso path", "adelie", our_lasso, adelie_lasso, _LASSO, True),
    Race("Lasso path", "glmnet", our_lasso, glmnet_lasso, _LASSO, True),
)

"""Sparse regression problems whose truth is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from l0reg.datasets.predictors import Predictors
from l0reg.datasets.responses import CLASSES, CONTINUOUS, DISPERSED, FAMILIES, Responses, censoring_rate
from l0reg.options.checks import check_integer
from l0reg.utils.arrays import Floats, Ints

Seed = int | np.random.Generator | None


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Rows drawn by `simulate`, and the model that they came from.

    Attributes
    ----------
    X : ndarray, n x p
    y : ndarray
        Of length n, with classes coded 0, 1, ...; n x m for several responses; for ``"cox"``,
        n x 2, holding the time and 1 for an event or 0 for a censored time.
    coef : ndarray
        The true coefficients: of length p, or p x m for m responses or classes.
    intercept : float
    eta : ndarray
        ``intercept + X @ coef``, before any noise.
    family : str
    """

    X: Floats
    y: Floats
    coef: Floats
    intercept: float
    eta: Floats
    family: str
    _predictors: Predictors = field(kw_only=True)
    _responses: Responses = field(kw_only=True)
    _seed: int = field(kw_only=True)

    @property
    def support(self) -> Ints:
        """The positions of the columns that matter."""
        return np.flatnonzero(self.coef.reshape(len(self.coef), -1).any(axis=1))

    @property
    def noise(self) -> float | Floats:
        """The standard deviation of the noise added to `eta`."""
        return self._responses.noise

    def draw(self, n: int, random_state: int = 0) -> "Simulation":
        """`n` new rows from the same model. Each `random_state` gives rows independent of all others."""
        n, random_state = check_integer("n", n, 1), check_integer("random_state", random_state, 0)
        rng = np.random.default_rng([self._seed, random_state])
        X = self._predictors.draw(rng, n)
        eta = self.intercept + X @ self.coef
        y = self._responses.draw(rng, eta)
        return replace(self, X=X, y=y, eta=eta, _seed=int(rng.integers(2**63)))

    def to_frame(self) -> pd.DataFrame:
        """The response, then `x0`, `x1`, ... as `l0fit` names the columns of X, which is not copied.

        The response is `y`; `y0`, `y1`, ... if there are several; `time` and `event` for ``"cox"``.
        """
        frame = pd.DataFrame(self.X, columns=[f"x{j}" for j in range(self.X.shape[1])], copy=False)
        responses = self.y.reshape(len(self.y), -1).T
        names = ["y"] if self.y.ndim == 1 else [f"y{k}" for k in range(len(responses))]
        for k, name in enumerate(["time", "event"] if self.family == "cox" else names):
            frame.insert(k, name, responses[k])
        return frame

    def prediction_error(self, coef: ArrayLike) -> float:
        """``(b - coef)' Sigma (b - coef)`` for the true b and covariance Sigma, summed over responses."""
        estimate = np.asarray(coef, dtype=np.float64)
        if estimate.shape != self.coef.shape:
            raise ValueError(f"coef must have the shape {self.coef.shape}, not {estimate.shape}.")
        return float(self._predictors.variance(estimate - self.coef).sum())

    def __repr__(self) -> str:
        n, p = self.X.shape
        return f"<Simulation: {self.family}, {n} rows, {p} columns of which {len(self.support)} matter>"


def simulate(
    n: int,
    p: int,
    size: int | None = None,
    family: str = "gaussian",
    *,
    correlation: float = 0.0,
    structure: str = "toeplitz",
    normalize: bool = False,
    positions: str | Sequence[int] | Ints = "spaced",
    coef: ArrayLike | Callable[[np.random.Generator, int], ArrayLike] = 1.0,
    intercept: float = 0.0,
    responses: int | None = None,
    noise: float | None = None,
    snr: float | None = None,
    separable: bool = False,
    dispersion: float | None = None,
    censoring: float | None = None,
    random_state: Seed = 0,
) -> Simulation:
    """Draw a regression problem with normal predictors, of which a few matter.

    The response has its family's distribution at ``intercept + X @ coef + noise * e``, where e is
    standard normal. For ``"gaussian"`` that sum is the response.

    Parameters
    ----------
    n, p : int
        The numbers of rows and columns.
    size : int, optional
        How many columns matter. It may be left out when `positions` or `coef` implies it.
    family : str
        ``"gaussian"``; ``"huber"`` (e is t with 3 degrees of freedom, scaled to variance 1);
        ``"binomial"`` or ``"squared_hinge"`` (logistic); ``"multinomial"`` (softmax); ``"ordinal"``
        (proportional odds, with classes of about one size); ``"poisson"``, ``"gamma"``, ``"negbin"`` or
        ``"tweedie"`` (log link); ``"cox"`` (exponential times with that log hazard).
    correlation : float
        The rho of `structure`.
    structure : {"toeplitz", "equal", "banded"}
        Columns i and j have the correlation rho^|i - j|, or rho. ``"banded"`` adds rho times both
        neighbours to each inner column of independent normals, as Li, Jiao, Lu and Kang do.
    normalize : bool
        Scale this sample's columns to a mean square of exactly 1 (``"banded"``: before mixing them).
    positions : {"spaced", "random"} or sequence of int
        The columns that matter. ``"spaced"`` is 0, p // size, 2 (p // size), ...
    coef : float, array or callable
        One value for them all; a value for each; all p coefficients; or a function of a NumPy
        generator and `size` that draws them. A second axis runs over responses or classes.
    intercept : float
    responses : int, optional
        The number of gaussian responses, or of classes (default 3). Unless `coef` has a second axis,
        a column gets a random sign in each response, and the columns favour unordered classes in turn.
    noise : float, optional
        By default 1 for ``"gaussian"`` and ``"huber"``, and 0 for the other families.
    snr : float, optional
        Sets `noise` so that the population variance of ``x @ coef`` is `snr` times ``noise**2``. Square
        a paper's ratio of standard deviations.
    separable : bool
        Give each row its most probable class.
    dispersion : float, default 0.5
        The d in the variances d mean^2 of ``"gamma"``, mean + d mean^2 of ``"negbin"`` and d mean^1.5 of
        ``"tweedie"``.
    censoring : float, default 0.3
        The expected share of ``"cox"`` times that are censored, independently of X.
    random_state : int, Generator or None

    Returns
    -------
    Simulation

    Examples
    --------
    >>> train = simulate(100, 1000, 5, correlation=0.5, snr=10)
    >>> train.support.tolist()
    [0, 200, 400, 600, 800]
    >>> train.draw(50).X.shape
    (50, 1000)
    """
    n, p = check_integer("n", n, 1), check_integer("p", p, 1)
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {FAMILIES}, not {family!r}.")
    for name, given, families in (
        ("separable", separable or None, CLASSES),
        ("dispersion", dispersion, DISPERSED),
        ("censoring", censoring, ("cox",)),
    ):
        if given is not None and family not in families:
            raise ValueError(f"{name} applies to {' and '.join(families)}, not to family={family!r}.")
    rng = np.random.default_rng(random_state)
    predictors = Predictors(p, structure, _number("correlation", correlation))
    intercept = _number("intercept", intercept)
    support, values = _effects(rng, p, size, positions, coef)
    values = _over_responses(rng, values, family, None if family == "ordinal" else responses)
    truth = np.zeros((p, *values.shape[1:]))
    truth[support] = values

    sd = _noise(predictors, truth, family, noise, snr)
    dispersion = 0.5 if dispersion is None else _number("dispersion", dispersion, above=0)
    model = Responses(family, sd, separable, dispersion, censoring_rate=0.0)
    if family == "cox":
        censoring = 0.3 if censoring is None else _number("censoring", censoring)
        if not 0 <= censoring < 1:
            raise ValueError(f"censoring must be at least 0 and below 1, not {censoring}.")
        spread = float(np.sqrt(predictors.variance(truth) + sd**2))
        model = replace(model, censoring_rate=censoring_rate(censoring, intercept, spread))
    elif family == "ordinal":
        # The cut points are normal quantiles of the latent score, so the classes are about equally likely.
        variance = float(predictors.variance(truth) + sd**2) + (0 if separable else np.pi**2 / 3)
        count = check_integer("responses", 3 if responses is None else responses, 2)
        model = replace(model, cuts=tuple((np.sqrt(variance) * ndtri(np.arange(1, count) / count)).tolist()))

    X = predictors.draw(rng, n, normalize)
    eta = intercept + X @ truth
    y, seed = model.draw(rng, eta), int(rng.integers(2**63))
    return Simulation(
        X, y, truth, intercept, eta, family, _predictors=predictors, _responses=model, _seed=seed
    )


def _effects(rng: np.random.Generator, p: int, size: Any, positions: Any, coef: Any) -> tuple[Ints, Floats]:
    """The columns that matter and their coefficients."""
    named = isinstance(positions, str)
    if named and positions not in ("spaced", "random"):
        raise ValueError(f"positions must be 'spaced', 'random' or a sequence of columns, not {positions!r}.")
    if size is None:
        if named and (callable(coef) or np.ndim(coef) == 0):
            raise ValueError("Give size, or positions or coef as a sequence.")
        size = len(coef if named else positions)
    elif named and np.ndim(coef) and len(coef) == p != size:
        if size != np.count_nonzero(np.reshape(coef, (p, -1)).any(axis=1)):
            raise ValueError(f"coef has all {p} coefficients, and the number that are not 0 is not {size}.")
        size = p
    if check_integer("size", size, 0) > p:
        raise ValueError(f"{size} columns cannot matter when p is {p}: check size, positions and coef.")
    if not named:
        support = np.asarray(positions)
        if support.shape != (size,) or len(np.intersect1d(support, np.arange(p))) != size:
            raise ValueError(f"positions must be {size} different columns from 0 to {p - 1}.")
    elif positions == "random":
        support = np.sort(rng.choice(p, size, replace=False))
    else:
        support = np.arange(size) * (p // max(size, 1))
    values = np.asarray(coef(rng, size) if callable(coef) else coef, dtype=np.float64)
    if values.ndim == 0:
        values = np.full(size, values)
    if values.ndim > 2 or len(values) != size or not np.isfinite(values).all():
        raise ValueError(f"coef must be finite and have 1, {size} or {p} rows; its shape is {values.shape}.")
    return support.astype(np.intp), values


def _over_responses(rng: np.random.Generator, values: Floats, family: str, count: int | None) -> Floats:
    """Give `values` a second axis if there are several responses or classes."""
    classes = family == "multinomial"
    if count is None:
        count = values.shape[1] if values.ndim == 2 else 3 if classes else 1
    count = check_integer("responses", count, 2 if classes else 1)
    if count > 1 and family not in ("gaussian", "multinomial"):
        raise ValueError(f"Several responses need family='gaussian' or 'multinomial', not {family!r}.")
    if values.ndim == 2:
        if values.shape[1] != count:
            raise ValueError(f"coef has {values.shape[1]} columns, but responses is {count}.")
        return values if count > 1 else values[:, 0]
    if classes:
        return values[:, None] * np.eye(count)[(np.cumsum(values != 0) - 1) % count]
    return values if count == 1 else values[:, None] * rng.choice([-1.0, 1.0], (len(values), count))


def _noise(
    predictors: Predictors, coef: Floats, family: str, noise: float | None, snr: float | None
) -> float | Floats:
    if snr is None:
        noise = float(family in CONTINUOUS) if noise is None else _number("noise", noise)
        if noise < 0:
            raise ValueError(f"noise is a standard deviation, so it cannot be {noise}.")
        return noise
    if noise is not None:
        raise ValueError("Give noise or snr, not both.")
    signal = predictors.variance(coef)
    if not signal.any():
        raise ValueError("snr needs a signal, but every coefficient is 0. Give noise instead.")
    sd = np.sqrt(signal / _number("snr", snr, above=0))
    return sd if sd.ndim else float(sd)


def _number(name: str, value: Any, above: float = -np.inf) -> float:
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not above < float(value) < np.inf:
        raise ValueError(f"{name} must be finite{f' and above {above}' * (above > -np.inf)}, not {value}.")
    return float(value)

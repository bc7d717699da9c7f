"""Transforms that learn from the training rows: centres, polynomials, splines and intervals.

Each is a pair. The private function, listed in `LEARNERS`, takes the training values and the formula's
arguments. It returns the name of the public one, and keyword arguments for it that hold all it has learned.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import basis_spline, cyclic_cubic_spline, natural_cubic_spline

from l0reg.inputs.tables import Kind, example_of, kind_of, numbers_of
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import shown

_MAX_DF = 1000
_MAX_DEGREE = 30

Learned = tuple[str, dict[str, Any]]


def numbers(x: Any) -> Any:
    if isinstance(x, pd.Series):
        if kind_of(x) > Kind.SPARSE:
            raise TypeError(f"it needs real numbers, but has {example_of(x)}")
        return numbers_of(x)
    if np.asarray(x).dtype.kind not in "biuf":
        raise TypeError(f"it needs real numbers, but has {shown(np.ravel(x)[0])}")
    return np.asarray(x, float)


def _whole(value: Any, name: str, least: int, most: int) -> int:
    if not isinstance(value, int | float | np.number) or not least <= value <= most or value != int(value):
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {shown(value)}")
    return int(value)


def _columns(basis: Callable[[Floats], Any], x: Any) -> Floats:
    """A basis at the finite values of `x`. The other rows keep their NaN or inf."""
    x = numbers(x)
    finite = np.isfinite(x)
    values = basis(np.where(finite, x, 0.0))
    if hasattr(values, "values"):  # formulaic's dict of columns
        values = np.column_stack(list(values.values()))
    return np.where(finite[:, None], values, x[:, None])


def _scale(x: Floats, center: Any = True, scale: Any = True, ddof: int = 1) -> Learned:
    centre = x.mean() if center is True else float(center)
    if scale is True:
        scale = np.sqrt(((x - centre) ** 2).sum() / max(len(x) - ddof, 1)) if np.ptp(x) else 1
    return "shifted", {"centre": float(centre), "scale": float(scale or 1)}


def shifted(x: Any, centre: float, scale: float) -> Floats:
    return (numbers(x) - centre) / scale


def _poly(x: Floats, degree: Any = 1, raw: bool = False) -> Learned:
    """The polynomials that are orthonormal over `x`, as in R's ``poly``, by their three-term recurrence.

    With x centred, ``norms[k+1] P[k+1] = (x - shifts[k]) P[k] - norms[k] P[k-1]``.
    """
    degree = _whole(degree, "degree", 1, _MAX_DEGREE)
    if raw:
        return "powers", {"degree": degree}
    if degree >= len(np.unique(x)):
        raise ValueError(f"degree must be less than the number of different values, {len(np.unique(x))}")
    centre = float(x.mean())
    x = x - centre
    previous, current = np.zeros(len(x)), np.full(len(x), len(x) ** -0.5)
    shifts, norms = [], [len(x) ** 0.5]
    for _ in range(degree):
        shifts.append(float(x @ current**2))
        following = (x - shifts[-1]) * current - norms[-1] * previous
        norms.append(float(np.linalg.norm(following)))
        previous, current = current, following / norms[-1]
    return "orthogonal_polynomials", {"centre": centre, "shifts": shifts, "norms": norms}


def powers(x: Any, degree: int) -> Floats:
    return numbers(x)[:, None] ** np.arange(1, _whole(degree, "degree", 1, _MAX_DEGREE) + 1)


def orthogonal_polynomials(x: Any, centre: float, shifts: list[float], norms: list[float]) -> Floats:
    x = numbers(x) - centre
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for k, shift in enumerate(shifts):
        columns.append(((x - shift) * columns[-1] - norms[k] * columns[-2]) / norms[k + 1])
    return np.column_stack(columns[2:])


def _knots(x: Floats, count: int, knots: Any, bounds: Any) -> dict[str, Any]:
    """Inner knots at quantiles unless they are given. Ties among the quantiles leave fewer."""
    pairs = zip(bounds, (x.min(), x.max()), strict=True)
    low, high = (float(default if bound is None else bound) for bound, default in pairs)
    if not low < high:
        raise ValueError("a spline needs values that vary")
    if knots is None:
        inner = np.unique(np.quantile(x[(x >= low) & (x <= high)], np.arange(1, count + 1) / (count + 1)))
        inner = inner[(inner > low) & (inner < high)]
    else:
        inner = np.sort(np.ravel(numbers(knots)))
        if not ((inner > low) & (inner < high)).all():
            raise ValueError(f"the knots must lie between {low:g} and {high:g}")
    return {"knots": inner.tolist(), "bounds": [low, high]}


def _bs(
    x: Floats,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: str = "extend",
) -> Learned:
    if extrapolation not in ("extend", "clip", "na", "zero", "raise"):
        raise ValueError("extrapolation must be 'extend', 'clip', 'na', 'zero' or 'raise'")
    degree, intercept = _whole(degree, "degree", 0, _MAX_DEGREE), bool(intercept or include_intercept)
    count = 0 if df is None else _whole(df, "df", max(degree + intercept, 1), _MAX_DF) - degree - intercept
    places = _knots(x, count, knots, (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots)
    return "b_spline", {**places, "degree": degree, "intercept": intercept, "outside": extrapolation}


def b_spline(
    x: Any, knots: list[float], bounds: list[float], degree: int, intercept: bool, outside: str
) -> Floats:
    basis = partial(
        basis_spline,
        knots=knots,
        degree=_whole(degree, "degree", 0, _MAX_DEGREE),
        include_intercept=intercept,
        lower_bound=bounds[0],
        upper_bound=bounds[1],
        extrapolation=outside,
    )
    return _columns(basis, x)


def _ns(
    x: Floats, df: Any = None, knots: Any = None, intercept: bool = False, Boundary_knots: Any = None
) -> Learned:
    count = 0 if df is None else _whole(df, "df", 1 + bool(intercept), _MAX_DF) - 1 - bool(intercept)
    places = _knots(x, count, knots, (None, None) if Boundary_knots is None else Boundary_knots)
    return "natural_spline", {**places, "intercept": bool(intercept)}


def natural_spline(x: Any, knots: list[float], bounds: list[float], intercept: bool) -> Floats:
    """R's basis: cubic B-splines, rotated to have no curvature at the bounds, and straight beyond them."""
    from scipy.interpolate import BSpline

    low, high = bounds
    inner = (np.array(knots, float) - low) / (high - low)
    splines = BSpline(np.pad(inner, 4, constant_values=(0, 1)), np.eye(len(knots) + 4)[:, 1 - intercept :], 3)
    straight = np.linalg.qr(splines([0.0, 1.0], nu=2).T, mode="complete")[0][:, 2:]

    def basis(values: Floats) -> Floats:
        values = (values - low) / (high - low)
        inside = np.clip(values, 0, 1)
        return (splines(inside) + (values - inside)[:, None] * splines(inside, nu=1)) @ straight

    return _columns(basis, x)


def _cr(
    x: Floats,
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = None,
    *,
    cyclic: bool,
) -> Learned:
    state: dict[str, Any] = {}
    (cyclic_cubic_spline if cyclic else natural_cubic_spline)(
        x,
        df=None if df is None else _whole(df, "df", 2, _MAX_DF),
        knots=knots,
        lower_bound=lower_bound,
        upper_bound=upper_bound,
        constraints=constraints,
        _state=state,
    )
    rows = None if constraints is None else np.asarray(state["constraints"]).tolist()
    return "cubic_regression_spline", {"knots": list(state["knots"]), "cyclic": cyclic, "constraints": rows}


def cubic_regression_spline(x: Any, knots: list[float], cyclic: bool, constraints: Any) -> Floats:
    """Without a constraint the columns sum to 1, as a factor's dummies do, so the first is dropped."""
    basis = partial(
        cyclic_cubic_spline if cyclic else natural_cubic_spline,
        knots=knots[1:-1],
        lower_bound=knots[0],
        upper_bound=knots[-1],
        constraints=None if constraints is None else np.array(constraints),
    )
    return _columns(basis, x)[:, constraints is None :]


def _cut(
    x: Floats,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: Any = 6,
) -> Learned:
    if np.size(breaks) == 1:
        count = _whole(np.ravel(breaks)[0], "breaks", 2, _MAX_DF)
        breaks = pd.cut(x, count, right=right, retbins=True)[1]
    breaks = np.sort(numbers(breaks)).tolist()
    if labels is None:
        ends = [f"{end:.{_whole(dig_lab, 'dig.lab', 1, 17)}g}" for end in breaks]
        ends = ends if len(set(ends)) == len(ends) else list(map(repr, breaks))
        labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
        if include_lowest:
            labels[0 if right else -1] = f"[{labels[0 if right else -1][1:-1]}]"
    elif labels is False:
        labels = range(1, len(breaks))
    if np.size(labels) != len(breaks) - 1:
        raise ValueError(f"it has {np.size(labels)} labels for {len(breaks) - 1} intervals")
    return "intervals", {"breaks": breaks, "labels": list(labels), "right": right, "closed": include_lowest}


def intervals(x: Any, breaks: list[float], labels: list[Any], right: bool, closed: bool) -> pd.Series:
    x = numbers(x)
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if closed:
        codes[x == breaks[0]], codes[x == breaks[-1]] = 0, len(labels) - 1
    codes = np.where(codes < len(breaks) - 1, codes, -1)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels)))


LEARNERS: dict[str, Callable[..., Learned]] = {
    "scale": _scale,
    "center": lambda x: _scale(x, scale=False),
    "standardize": lambda x, center=True, rescale=True, ddof=0: _scale(x, center, rescale, ddof),
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "cr": partial(_cr, cyclic=False),
    "cs": partial(_cr, cyclic=False),
    "cc": partial(_cr, cyclic=True),
    "cut": _cut,
}

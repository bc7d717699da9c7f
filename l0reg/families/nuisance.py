"""Fitting a family that learns a scale or a dispersion from the fit itself."""

from collections.abc import Callable
from typing import TypeVar

from l0reg.families.base import Family
from l0reg.utils.arrays import Floats

Result = TypeVar("Result")


def alternate(
    family: Family,
    y: Floats,
    weights: Floats,
    fit: Callable[[Family], Result],
    measure: Callable[[Result], tuple[Floats, int]],
    tolerance: float,
    most_rounds: int,
) -> Result:
    """Fit and estimate the nuisance parameter in turn, until it moves by less than a share `tolerance`.

    `measure` gives a result's linear predictor, with the offset, and its number of coefficients.
    """
    result = fit(family)
    for _ in range(most_rounds - 1 if family.has_nuisance else 0):
        learned = family.reestimate(y, weights, *measure(result))
        if learned.is_near(family, tolerance):
            break
        family, result = learned, fit(learned)
    return result

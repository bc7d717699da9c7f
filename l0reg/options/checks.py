"""Checks of single option values, with errors that name the option."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_integer(name: str, value: Any, least: int, max_power_of_ten: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if max_power_of_ten is not None and int(value) > 10**max_power_of_ten:
        raise ValueError(f"{name} must be at most 10**{max_power_of_ten}, not {value}.")
    return int(value)


def check_number(
    name: str, value: Any, low: float = 0, high: float = math.inf, strict: bool = False
) -> float:
    """A finite number from `low` (excluded if `strict`) to below `high`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not (low < number < high or (number == low and not strict)):
        upper = "finite" if high == math.inf else f"below {high:g}"
        raise ValueError(
            f"{name} must be {'above' if strict else 'at least'} {low:g} and {upper}, not {value}."
        )
    return number


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[str], context: str = "") -> str:
    if isinstance(value, str) and value in choices:
        return value
    near = get_close_matches(value.lower(), choices, n=1) if isinstance(value, str) else []
    hint = f" Did you mean {near[0]!r}?" if near else ""
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name}={value!r} is not one of {', '.join(map(repr, choices))}{context}.{hint}")

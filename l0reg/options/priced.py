"""The penalties that charge a price for each term, and their solvers."""

from typing import Any

PricedPenalty = Any
PricedSolver = Any


def resolve_priced(penalty: Any, solver: Any) -> tuple[PricedPenalty, PricedSolver]:
    raise ValueError(f"penalty={penalty!r} is not 'subset'.")

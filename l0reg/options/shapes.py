"""Which pieces of each variable are offered to the search."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from l0reg.options.checks import check_flag


@dataclass(frozen=True)
class Shapes:
    """Offer each plain variable as pieces: ``shapes=True``. A piece is a term of one column.

    Every number is offered as its straight line ``x``, and its gaps as ``is.na(x)``. A factor is offered as
    ``g = a`` and ``g in {a, b}``. The model is ``eta = b0 + sum of b_j piece_j``.

    Parameters
    ----------
    steps : bool, default True
        ``x >= 45`` and ``x < 45``, which are 0 or 1.
    bends : bool, default True
        ``x over 45``, which is ``max(x - 45, 0)``; and ``x under 45``, which is ``max(45 - x, 0)``.
    pairs : bool, default True
        Products of two pieces of different variables, such as ``x >= 45 & g = a``.
    monotone : dict, optional
        For some numbers or ordered factors, 1 or -1: the variable's whole effect may only rise, or only
        fall. It is then in no pair. The effect of its gaps is free.

    References
    ----------
    Friedman, "Multivariate adaptive regression splines"; Lou, Caruana, Gehrke and Hooker, "Accurate
    intelligible models with pairwise interactions"; Liu, Zhong, Seltzer and Rudin, "Fast sparse
    classification for generalized linear and additive models".
    """

    steps: bool = True
    bends: bool = True
    pairs: bool = True
    monotone: Mapping[Any, int] | None = None

    def __post_init__(self) -> None:
        for name in ("steps", "bends", "pairs"):
            check_flag(name, getattr(self, name))
        if self.monotone is None:
            return
        if not isinstance(self.monotone, Mapping):
            raise TypeError(f"monotone must be a dict such as {{'income': -1}}, not {self.monotone!r}.")
        for label, sign in self.monotone.items():
            if isinstance(sign, bool) or not isinstance(sign, Real) or sign not in (1, -1):
                raise ValueError(f"monotone[{label!r}] must be 1 (rising) or -1 (falling), not {sign!r}.")
        object.__setattr__(self, "monotone", dict(self.monotone))

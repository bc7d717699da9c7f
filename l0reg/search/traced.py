"""What a path of either kind hands back."""

from dataclasses import dataclass

from l0reg.search.tuning.tuner import Table


@dataclass(frozen=True)
class Traced:
    table: Table  # no row of ``table[0]`` is None
    penalty_name: str
    solver_name: str
    #: Larger models exist than the largest tried, so a choice of that one deserves a warning.
    cut_short: bool
    notes: tuple[str, ...] = ()

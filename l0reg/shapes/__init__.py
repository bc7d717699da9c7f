"""Each plain variable as steps, bends, sets of levels and their pairs, for the subset search."""

from l0reg.shapes.rounds import with_pieces

__all__ = ["with_pieces"]

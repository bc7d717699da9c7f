"""What a fit returns."""

from l0reg.results.results import L0Results, load, make_results

__all__ = ["L0Results", "load", "make_results"]

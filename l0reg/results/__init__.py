"""What a fit returns."""

from l0reg.results.posterior import Posterior
from l0reg.results.results import L0Results, load, make_results

__all__ = ["L0Results", "Posterior", "load", "make_results"]

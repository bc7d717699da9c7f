"""What a fit returns."""

from l0reg.results.posterior import Posterior
from l0reg.results.results import L0Results, load, make_results
from l0reg.results.validation import Validation

__all__ = ["L0Results", "Posterior", "Validation", "load", "make_results"]

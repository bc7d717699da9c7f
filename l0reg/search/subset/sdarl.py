"""SDARL over the whole design. Its kernel sees only the terms that could enter at the next step.

See Li, Jiao, Lu and Kang, "A data-driven line search rule for support recovery in high-dimensional data
analysis". Each size starts from the one before, which they call ASDARL.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from l0reg.options.subset import SDARL
from l0reg.search.subset.base import SubsetSearch
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.subset.sdarl import Sdarl
from l0reg.utils import progress
from l0reg.utils.arrays import Floats

# Below this many entries, copying every column costs less than going back for a few.
_SMALL_DESIGN_ENTRIES = 2**15


class SdarlSearch(SubsetSearch):
    options: SDARL

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # By ridge, the `term_scores` of its last fit. They spare the next size a pass.
        self._scores: dict[float, Floats] = {}

    def reach(self, sizes: Sequence[int]) -> None:
        for size in filter(None, sizes):
            for path in self.paths:
                path.offer([self._fit(path.fits[path.top], size)])
            progress.advance()

    def _fit(self, start: Fit, size: int) -> Fit:
        """The fit of `size` terms, from a `start` that has no more."""
        workspace, options, ridge = self.workspace, self.options, start.ridge
        if workspace.admit_all(_SMALL_DESIGN_ENTRIES):
            kernel = self._kernel(start)
            kernel.start(size)
            n_steps = kernel.run(options.max_iter)
            fit = kernel.model.snapshot(n_steps + 1)
        else:  # each step needs a pass over the design
            self._admit_strongest(start, size, self._scores.get(ridge, workspace.null_scores), -1.0)
            kernel = self._kernel(start)
            kernel.start(size)
            for n_steps in range(options.max_iter + 1):
                fit = kernel.model.snapshot(n_steps + 1)
                scores = self._scores[ridge] = workspace.term_scores([kernel.model.derivatives()[0]])[0]
                # A term with gradient d can enter only if (tau d)^2 exceeds the least squared coefficient.
                weakest = (workspace.term_squares(fit) / workspace.widths[fit.terms]).min(initial=np.inf)
                if self._admit_strongest(fit, size, scores, weakest / options.tau**2):
                    kernel = self._kernel(fit)
                if n_steps == options.max_iter or not kernel.run(1):
                    break
        fit.converged &= n_steps < options.max_iter
        return fit

    def _kernel(self, fit: Fit) -> Sdarl:
        options = self.options
        return Sdarl(self.workspace.active(fit), options.line_search, options.nu, options.sigma, options.tau)

    def _admit_strongest(self, fit: Fit, count: int, scores: Floats, above: float) -> int:
        """Admit the `count` best terms outside `fit` that score `above`. Returns how many were new."""
        workspace, scores, admitted = self.workspace, scores.copy(), 0
        scores[fit.terms] = -1
        while True:
            strongest = workspace.largest(scores, count, above)
            admitted += workspace.admit(strongest, [fit])
            if workspace.usable[strongest].all():  # otherwise a duplicate of some term took up a place
                return admitted

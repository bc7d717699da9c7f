"""The warning for columns that the search could not tell from dependent ones."""

import numpy as np

from l0reg.estimation.training import Training
from l0reg.exceptions import DataWarning, warn
from l0reg.utils.labels import listed


def review_aliasing(training: Training) -> None:
    """Nothing is amiss if the model has them all, and determines every coefficient."""
    columns = training.selection.nearly_aliased
    if not columns:
        return
    if np.isin(columns, training.model.columns).all():
        covariance = training.statistics.covariance
        if covariance is not None and not np.isnan(covariance).any():
            return
    warn(
        DataWarning,
        f"The columns {listed([training.dataset.coding.column_names[j] for j in columns])} lie far from zero "
        "and are so nearly dependent that the search may miss what tells them apart. For powers of one "
        "variable use poly(x, degree), which is orthogonal, or centre the variable first.",
    )

"""Newton's method on a few columns, for models that may have no minimum.

The solvers' refit works inside a workspace. This one takes any basis, which tests and covariances need.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from l0reg.families.loss import Loss
from l0reg.utils.arrays import Floats

_MOST_STEPS = 200
_NO_CURVATURE = 1e-100
# Added to the curvature, in its own units, so that aliased columns have a step.
_DAMPING = 1e-10


def damped_inverse(matrix: Floats, damping: float) -> Floats:
    """Of a symmetric matrix with `damping` added to its eigenvalues, which count as at least zero."""
    root, failed = dpotrf(matrix + damping * np.eye(len(matrix)))
    if not failed:
        half = dtrtri(root)[0]
        return half @ half.T
    values, vectors = np.linalg.eigh(matrix)
    return vectors / (np.maximum(values, 0) + damping) @ vectors.T


def minimise(loss: Loss, z: Floats, coef: Floats, enough: float = 0.0) -> tuple[Floats, float, bool]:
    """The coefficients (m x k) of the k rows of `z` from the start `coef`, their loss, and whether it ended.

    It ends when a step would gain less than `enough`. Under separation the coefficients have no limit
    but the loss has, and it is the loss that is wanted.
    """
    eta = coef @ z
    value, gradient, _ = loss.derivatives_at(eta)
    if not len(z):
        return coef, value, True
    for _ in range(_MOST_STEPS):
        slope, hessian = (gradient @ z.T).ravel(), loss.hessian_at(eta, z)
        if not (np.isfinite(hessian).all() and np.isfinite(slope).all()):
            break
        # Huber's loss and the hinge can be flat or straight in every row, and then the step is a gradient's.
        unit = 1 / np.sqrt(np.where(hessian.diagonal() > _NO_CURVATURE, hessian.diagonal(), 1e-6))
        step = unit * (damped_inverse(hessian * unit * unit[:, None], _DAMPING) @ (unit * slope))
        if not slope @ step > max(1e-14 * value, enough):
            return coef, value, bool(np.isfinite(value))
        step = step.reshape(coef.shape)
        move, lengths = step @ z, (0.5**halvings for halvings in range(100))
        length = next((t for t in lengths if loss.value_at(eta - t * move) < value), 0)
        if not length:
            return coef, value, True
        coef, eta = coef - length * step, eta - length * move
        value, gradient, _ = loss.derivatives_at(eta)
    return coef, value, False

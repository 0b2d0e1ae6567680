"""x"""

import numpy as np
from scipy.interpolate import CubicSpline


def natural_basis(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Natural cubic splines, each 1 at its own knot and 0 at the others. Past the ends they are straight lines."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    return spline(inside) + (values - inside)[:, None] * spline(inside, 1)

"""The gamma distribution's 10% and 90% points: within 1% at any shape, and 0.01% from 10 up.

scipy has them, but loading it would take a sixth of an agent's memory. A test compares the two.
"""

import numpy as np

from slotwise.model import Floats

CONFIDENCE = 0.8
"""Of the two-sided intervals. The optimistic point is their corner, so wider ones add bias."""

_Z = np.array([[-1.2815515655446004], [1.2815515655446004]])
_SHAPES = np.array([0.5, 0.625, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3])
_LOW = [0.0078954, 0.021372, 0.04249, 0.10536, 0.19039, 0.29219, 0.40689, 0.53181, 0.80515, 1.1021]
_HIGH = [1.3528, 1.6106, 1.8521, 2.3026, 2.7239, 3.1257, 3.5132, 3.8897, 4.6182, 5.3223]
_SMOOTH_LOW = np.log(_LOW / _SHAPES) * _SHAPES  # nearly straight, so it interpolates well
_SERIES = ((_Z**2 - 1) / 3, (_Z**3 - 7 * _Z) / 36, (16 - 3 * _Z**4 - 7 * _Z**2) / 810)


def gamma_bounds(shape: Floats) -> Floats:
    """A row of lower points and a row of upper ones. Shapes below 1/2 count as 1/2."""
    shape = np.maximum(shape, _SHAPES[0])
    root = np.sqrt(shape)
    # The Cornish-Fisher series, and below its range a table.
    bounds: Floats = shape + _Z * root + _SERIES[0] + _SERIES[1] / root + _SERIES[2] / shape
    if (small := shape < _SHAPES[-1]).any():
        few = shape[small]
        bounds[0, small] = few * np.exp(np.interp(few, _SHAPES, _SMOOTH_LOW) / few)
        bounds[1, small] = np.interp(few, _SHAPES, _HIGH)
    return bounds

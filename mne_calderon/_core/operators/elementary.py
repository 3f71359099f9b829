"""Logarithm and arctangent without branches or library calls.

A call into libm would stop a loop from vectorising. Both are good to 1e-13.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ..runtime.jit import inlined

_ATANH_SERIES = tuple(1 / (2 * k + 1) for k in range(8, -1, -1))
_ATAN_SERIES = tuple((-1) ** k / (2 * k + 1) for k in range(14, -1, -1))
_MANTISSA_BITS = 52


@intrinsic
def _reinterpret(_context: Any, value: Any) -> Any:
    """View the bits of a float64 as an int64, or the reverse."""
    target = types.int64 if value == types.float64 else types.float64

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(target))

    return target(value), generate


@inlined
def log_ratio(a: float, b: float) -> float:
    """Return log(a / b) for positive a and b."""
    difference = _reinterpret(a) - _reinterpret(b)
    octaves = (difference + (1 << (_MANTISSA_BITS - 1))) >> _MANTISSA_BITS
    shifted = _reinterpret(_reinterpret(b) + (octaves << _MANTISSA_BITS))
    s = (a - shifted) / (a + shifted)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (s * s) + coefficient
    return 2 * s * series + np.float64(np.int32(octaves)) * np.log(2.0)


@inlined
def arctan2(y: float, x: float) -> float:
    """Return the angle of (x, y), and 0 at the origin."""
    steep = abs(y) > abs(x)
    low = abs(x) if steep else abs(y)
    high = abs(y) if steep else abs(x)
    turned = low > (np.sqrt(2.0) - 1) * high
    t = (low - high if turned else low) / ((low + high if turned else high) + 1e-300)
    series = 0.0
    for coefficient in _ATAN_SERIES:
        series = series * (t * t) + coefficient
    angle = t * series + (np.pi / 4 if turned else 0.0)
    angle = np.pi / 2 - angle if steep else angle
    angle = np.pi - angle if x < 0 else angle
    return -angle if y < 0 else angle

"""The built-in activations on vectors, to within a few roundings."""

import math

from .compiling import inline
from .simd import Vector, at_least, at_most, is_single, power_of_two

# Adding this rounds a float64 to a whole number, and leaves that in the mantissa's low bits.
_ROUNDER = 1.5 * 2.0**52
# ln 2 in two parts, of which the first has so few digits that its multiples are exact.
_LN2_HIGH = round(math.log(2) * 2**32) / 2**32
_LN2_LOW = -4.2009150726810846e-11
_INVERSE_FACTORIALS = tuple(1 / math.factorial(n) for n in range(13, 0, -1))


@inline
def activate(z: Vector, tanh: bool) -> Vector:
    if not tanh:
        return z
    return _rational_tanh(z) if is_single(z) else _exponential_tanh(z)


@inline
def times_slope(value: Vector, activity: Vector, tanh: bool) -> Vector:
    """Return value ⊙ f'(z), given the activity f(z)."""
    return value - activity * activity * value if tanh else value


@inline
def _rational_tanh(z: Vector) -> Vector:
    """Approximate tanh by the quotient of degrees 9 and 8 with the least relative error up to 9, which is 2e-8."""
    x = at_least(at_most(z, 9.0), -9.0)
    s = x * x
    top = (((1.34198283e-08 * s + 2.0661267e-05) * s + 0.00349899634) * s + 0.133839805) * s + 1.0
    bottom = (((7.80473195e-07 * s + 0.000329103881) * s + 0.0258902074) * s + 0.46717302) * s + 1.0
    return x * top / bottom


@inline
def _exponential_tanh(z: Vector) -> Vector:
    """Return tanh z as g / (g + 2), where g = exp(2z) - 1.

    g is found as 2ᵏ (exp(r) - 1) + 2ᵏ - 1, where r is small enough for a series.
    """
    x = 2.0 * at_least(at_most(z, 20.0), -20.0)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    series = r * 0.0
    for coefficient in _INVERSE_FACTORIALS:
        series = series * r + coefficient
    scale = power_of_two(shifted)
    g = scale * (series * r) + (scale - 1.0)
    return g / (g + 2.0)

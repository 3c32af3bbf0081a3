"""The common functions as plain arithmetic, to within two units in the last place.

The C library takes lanes one by one, which can cost more than the rest of a filter's step. These
also round alike on every machine.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from kfbench.symbolic.elementwise import equal, from_bits, negate, to_bits
from kfbench.symbolic.expression import Index, Node, Truth, Value, apply, note, varies, where
from kfbench.symbolic.operations import REAL

ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits
FRACTION = 2**52 - 1
HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
LOG_TWO = Fraction("0.69314718055994530941723212145817656807550013436025")
LARGEST_ANGLE = 1e6


def _parts(number: Fraction, count: int) -> list[float]:
    """Floats that sum to the number. All but the last are short, so their multiples are exact."""
    if count == 1:
        return [float(number)]
    fraction, exponent = math.frexp(number)
    short = math.ldexp(math.floor(fraction * 2**32), exponent - 32)
    return [short, *_parts(number - Fraction(short), count - 1)]


HALF_PI_PARTS, LOG_TWO_PARTS = _parts(HALF_PI, 3), _parts(LOG_TWO, 2)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Even and odd terms apart, since one chain of Horner's would wait on itself."""
    square = x * x
    even: Value = 0.0
    odd: Value = 0.0
    for coefficient in coefficients[0::2][::-1]:
        even = even * square + coefficient
    for coefficient in coefficients[1::2][::-1]:
        odd = odd * square + coefficient
    return even + x * odd


def _reduced(x: Value, period: Fraction, parts: list[float]) -> tuple[Value, Index]:
    """x less the nearest multiple of the period, and that multiple in the low bits of a word."""
    shifted = x * float(1 / period) + ROUNDER
    for part in parts:
        x = x - (shifted - ROUNDER) * part
    return x, to_bits(shifted)


def _unless(rare: Truth, quick: Value, function: str, *args: Value) -> Value:
    return note(Node("unless", (rare, quick, *args), REAL, varies(quick), function))


def _sine(x: Value, quarters: int, function: str) -> Value:
    """sin(x + quarters pi / 2). The sine and the cosine of one angle share nearly all of it."""
    r, multiple = _reduced(x, HALF_PI, HALF_PI_PARTS)
    square, multiple = r * r, multiple + quarters
    terms = [(-1) ** (k // 2) / math.factorial(k) for k in range(18)]
    sine = r + r * square * _polynomial(square, terms[3::2])
    cosine = 1.0 - (0.5 * square - square * square * _polynomial(square, terms[4::2]))
    size = to_bits(where(equal(multiple & 1, 0), sine, cosine))
    signed = from_bits(size ^ ((multiple & 2) << 62))
    return _unless(abs(x) > LARGEST_ANGLE, signed, function, x)


def exp(x: Value) -> Value:
    x = where(x < -750.0, -750.0, where(x > 710.0, 710.0, x))
    r, multiple = _reduced(x, LOG_TWO, LOG_TWO_PARTS)
    near_one = 1.0 + (r + r * r * _polynomial(r, [1 / math.factorial(k) for k in range(2, 14)]))
    # In two halves, since the power of two alone may be out of range.
    biased = (multiple + 2046) & 4095
    first, second = (from_bits(part << 52) for part in (biased >> 1, (biased + 1) >> 1))
    return near_one * first * second


def log(x: Value) -> Value:
    tiny = x < 2.0**-1022
    root_half = to_bits(math.sqrt(0.5))
    bits = to_bits(where(tiny, x * 2.0**54, x)) + (to_bits(1.0) - root_half)
    shifted = from_bits((bits >> 52) | to_bits(ROUNDER))
    exponent = shifted - where(tiny, ROUNDER + 1077, ROUNDER + 1023)
    f = from_bits((bits & FRACTION) + root_half) - 1.0
    s, half_square = f / (2.0 + f), 0.5 * f * f
    rest = s * (half_square + s * s * _polynomial(s * s, [2 / k for k in range(3, 23, 2)]))
    high, low = LOG_TWO_PARTS
    value = exponent * high + (f - (half_square - (rest + exponent * low)))
    outside = where(x < 0.0, math.nan, where(equal(x, 0.0), -math.inf, x))
    return where((x > 0.0) & (x < math.inf), value, outside)


def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    small, large = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    # Measured from the nearest of three slopes, whose products are exact.
    slope: Value = 0.0
    angle: Value = 0.0
    for border, centre in ((0.3, 0.5), (0.72, 1.0)):
        beyond = small > border * large
        slope, angle = where(beyond, centre, slope), where(beyond, math.atan(centre), angle)
    t = (small - slope * large) / (large + slope * small)
    terms = [(-1) ** (k // 2) / k for k in range(3, 31, 2)]
    angle = angle + (t + t * (t * t) * _polynomial(t * t, terms))
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(x < 0.0, math.pi - angle, angle)
    signed = from_bits(to_bits(angle) ^ ((to_bits(y) >> 63) << 63))
    return _unless(negate((large > 1e-290) & (large < 1e300)), signed, "atan2", y, x)


def hypot(a: Value, b: Value) -> Value:
    square = a * a + b * b
    exact = (square > 1e-290) & (square < 1e300)
    return _unless(negate(exact), apply("sqrt", square), "hypot", a, b)


IN_LANES: dict[str, Callable[..., Value]] = {
    "sin": lambda x: _sine(x, 0, "sin"),
    "cos": lambda x: _sine(x, 1, "cos"),
    "exp": exp,
    "log": log,
    "atan": lambda x: atan2(x, 1.0),
    "atan2": atan2,
    "hypot": hypot,
}

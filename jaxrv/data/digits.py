"""Numbers as they are shown: a value ends at the same digit as its error."""

import math

_MOST_DECIMALS = 6
_LARGEST_PLAIN = 1e7


def to_error(error: float, *values: float, signed: bool = False) -> list[str]:
    """Each value, rounded at the second significant digit of ``error``.

    Very small or large numbers share an exponent. Without a usable error, each has four digits.
    """
    sign = "+" * signed
    if not (math.isfinite(error) and error > 0):
        return [f"{value:{sign}.4g}" for value in values]
    last = _exponent(float(f"{error:.1e}")) - 1
    largest = max([error, *(abs(value) for value in values if math.isfinite(value))])
    plain = (last >= -_MOST_DECIMALS or largest >= 0.1) and largest < _LARGEST_PLAIN
    power = 0 if plain else _exponent(largest)
    decimals, suffix = power - last, f"e{power}" * (not plain)
    return [
        f"{round(value / 10.0**power, decimals):{sign}z.{max(decimals, 0)}f}{suffix * math.isfinite(value)}"
        for value in values
    ]


def with_error(value: float, error: float, between: str = "±", *, signed: bool = False) -> str:
    """Such as "-12.8 ± 2.0". A terminal may lack the sign, so the commands pass "+/-"."""
    return f"{to_error(error, value, signed=signed)[0]} {between} {to_error(error, value, error)[1]}"


def with_bounds(value: float, low: float, high: float) -> str:
    """Such as "61.2 +3.4 −1.5", to the digits of the smaller error."""
    up, down = high - value, value - low
    return "{} +{} −{}".format(*to_error(min(up, down) or up + down, value, up, down))


def as_chance(probability: float) -> str:
    return f"{probability:.1g}" if probability > 1e-300 else "below 1e-300"


def _exponent(value: float) -> int:
    return math.floor(math.log10(value))

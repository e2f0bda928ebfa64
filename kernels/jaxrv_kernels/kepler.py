"""Kepler's equation and the two-body orbit on the sky, at a fixed cost.

XLA's CPU back end calls the C library once an element for float64 sines, arc tangents and cube roots.
Arithmetic takes their place here, so that every loop vectorises. The barriers ask XLA to store a value rather
than work it out again in each loop that reads it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier
from jax.typing import ArrayLike

GM_SUN = 1.3271244e20 * 86400.0**2 / 1.495978707e11**3
"""au³ / day², from the IAU 2015 nominal value."""
AU_PER_DAY = 1.495978707e8 / 86400.0
"""km/s."""

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(10, 0, -1)]
_ARCTAN = [(-1) ** k / (2 * k + 1) for k in range(10, 0, -1)]


class Elements(NamedTuple):
    """An orbit, in orbitize!'s conventions. The fields broadcast against each other."""

    sma: Array  # au
    ecc: Array
    aop: Array  # the companion's argument of periastron, degrees
    tau: Array  # periastron, in periods after the reference epoch
    inc: Array  # degrees
    pan: Array  # position angle of the ascending node, degrees
    mtot: Array  # solar masses
    plx: Array  # mas
    gamma: ArrayLike = 0.0  # the system's RV, km/s


def _series(coefficients: list[float], square: Array) -> Array:
    total = coefficients[0] * square
    for coefficient in coefficients[1:]:
        total = (total + coefficient) * square
    return total


def sincos(turns: Array) -> tuple[Array, Array]:
    """Sine and cosine of 2π × ``turns``, to rounding."""
    halves = jnp.rint(2 * turns)
    angle = (2 * turns - halves) * math.pi
    sign = 1 - 2 * (halves - 2 * jnp.floor(0.5 * halves))
    square = angle * angle
    sin, cos = angle + angle * _series(_SINE, square), 1 + _series(_COSINE, square)
    return optimization_barrier((sign * sin, sign * cos))


def arctan2(y: Array, x: Array) -> Array:
    """The angle of (x, y) in radians, to rounding."""
    side, square = jnp.where(x < 0, -x, x) + 1e-30, y * y
    for _ in range(3):  # each halves the angle
        side += jnp.sqrt(side * side + square)
    tan = optimization_barrier(y / side)
    angle = 8 * (tan + tan * _series(_ARCTAN, tan * tan))
    return optimization_barrier(jnp.where(x < 0, jnp.where(y < 0, -math.pi - angle, math.pi - angle), angle))


def _starter(mean: Array, ecc: Array) -> Array:
    """E to 5e-4, for a mean anomaly in [-π, π] (Markley 1995, Celest. Mech. 63, 101)."""
    dtype = mean.dtype
    mean, ecc, rest = (own.astype(jnp.float32) for own in (mean, ecc, 1 - ecc))  # ample, and twice as fast
    alpha = (3 * math.pi**2 + 1.6 * math.pi * (math.pi - jnp.abs(mean)) / (1 + ecc)) / (math.pi**2 - 6)
    d = 3 * rest + alpha * ecc
    q = 2 * alpha * d * rest - mean * mean
    r = (3 * alpha * d * (d - rest) + mean * mean) * mean
    cube = optimization_barrier(jnp.abs(r) + jnp.sqrt(q * q * q + r * r))
    # Its inverse cube root: a third of the exponent, from the float's bits, and then Newton's steps.
    bits = jax.lax.bitcast_convert_type(cube, jnp.int32).astype(jnp.float32)
    root = jax.lax.bitcast_convert_type((0x54A21D2A - bits * (1 / 3)).astype(jnp.int32), jnp.float32)
    for _ in range(3):
        root *= 4 / 3 - (cube * root) * (root * root) * (1 / 3)
    w = cube * root
    return optimization_barrier((2 * r * w / (w * w + w * q + q * q) + mean) / d).astype(dtype)


@jax.custom_jvp
def eccentric_anomaly(phase: Array, ecc: Array) -> tuple[Array, Array]:
    """sin E and cos E, where E − e sin E = 2π × ``phase``, for 0 ≤ e < 1."""
    mean = optimization_barrier((phase - jnp.rint(phase)) * (2 * math.pi))
    guess = _starter(mean, jnp.asarray(ecc))
    sin, cos = sincos(guess * (0.5 / math.pi))
    # One fifth-order correction, and a rotation by it in place of a second sine and cosine.
    error, slope, bend, twist = guess - ecc * sin - mean, 1 - ecc * cos, ecc * sin / 2, ecc * cos / 6
    step = -error * slope / (slope * slope - error * bend)
    step = -error / (slope + step * (bend + step * twist))
    step = -error / (slope + step * (bend + step * (twist - step * bend / 12)))
    square = step * step
    sin_step, versine = step - step * square / 6, square * (0.5 - square / 24)
    return optimization_barrier(
        (sin + (cos * sin_step - sin * versine), cos - (sin * sin_step + cos * versine))
    )


@eccentric_anomaly.defjvp
def _eccentric_anomaly_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sin, cos = eccentric_anomaly(*primals)
    change = (2 * math.pi * tangents[0] + sin * tangents[1]) / (1 - primals[1] * cos)
    return (sin, cos), (cos * change, -sin * change)


def frequency(sma: Array, mtot: Array) -> Array:
    """Orbits a day."""
    return jnp.sqrt(GM_SUN * mtot / sma) / (2 * math.pi * sma)


def ephemeris(orbit: Elements, days: ArrayLike) -> tuple[Array, Array, Array]:
    """Offsets east and north (mas) and the RV relative to the star (km/s), ``days`` after τ's epoch."""
    rate = frequency(orbit.sma, orbit.mtot)
    sin, cos = eccentric_anomaly(rate * days - orbit.tau, orbit.ecc)
    angles = optimization_barrier(jnp.stack(jnp.broadcast_arrays(orbit.aop, orbit.inc, orbit.pan)))
    (sin_w, sin_i, sin_n), (cos_w, cos_i, cos_n) = sincos(angles / 360)
    minor = jnp.sqrt((1 - orbit.ecc) * (1 + orbit.ecc))
    x, y = cos - orbit.ecc, minor * sin
    size = orbit.sma * orbit.plx
    along, across = size * (x * cos_w - y * sin_w), size * cos_i * (x * sin_w + y * cos_w)
    speed = 2 * math.pi * AU_PER_DAY * rate * orbit.sma * sin_i
    rv = speed * (minor * cos_w * cos - sin_w * sin) / (1 - orbit.ecc * cos)
    return along * sin_n + across * cos_n, along * cos_n - across * sin_n, rv

"""The terms that masses and instruments bring, against dense algebra on an independent orbit."""

import dataclasses

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import linalg, stats

from jaxrv import InputError, OrbitModel, OrbitTable, RADec, RadialVelocity, SepPA, read_hgca
from orbit_truth import proper_motions, weighed

PLANETS = [
    {"sma": 12.0, "ecc": 0.3, "inc": 130.0, "aop": 40.0, "pan": 250.0, "tau": 0.7, "plx": 40.0},
    {"sma": 3.0, "ecc": 0.1, "inc": 100.0, "aop": 300.0, "pan": 20.0, "tau": 0.2, "plx": 40.0},
]
BODIES = PLANETS, [0.05, 0.02], 1.1
POINT = {
    f"{name}{k}": value for k, own in enumerate(PLANETS, 1) for name, value in own.items() if name != "plx"
}
POINT |= {"plx": 40.0, "m0": 1.1, "m1": 0.05, "m2": 0.02}
EPOCHS = np.linspace(54000, 59000, 7)
TRACKS, STAR = weighed(EPOCHS, *BODIES)
EXACT = [RADec(EPOCHS[0], k + 1, TRACKS[k, 0, 0], 1, TRACKS[k, 1, 0], 1) for k in (0, 1)]


def evaluate(rows, points=({},), **options):
    """At each point: the numpyro factor, χ², and the means and roots of what was integrated out."""
    model = OrbitModel(OrbitTable(EXACT + rows), star_mass=(1, 0.2), parallax=(40, 1), **options)

    @jax.jit
    def at(point):
        site = handlers.trace(handlers.substitute(model, point)).get_trace()["orbit"]
        return site["fn"].log_factor, site["infer"]["details"].chi2.sum(), site["infer"]["details"].linear

    return [jax.tree.map(np.asarray, at(POINT | point)) for point in points]


def test_offsets_are_integrated_out_for_each_instrument():
    labels, errors = np.array(list("ABABBAB")), np.linspace(0.002, 0.005, 7)
    noise = np.random.default_rng(0).normal(0, 0.006, 7)
    rv = STAR[2] + noise + np.where(labels == "A", 31.0, -0.2)
    rows = [
        RadialVelocity(t, 0, v, e, instrument=str(k))
        for t, v, e, k in zip(EPOCHS, rv, errors, labels, strict=True)
    ]
    jitters = [(0.004, 0.001), (0.0002, 0.02)]
    found = evaluate(rows, [{"rv_jitter_A": a, "rv_jitter_B": b} for a, b in jitters])
    variances = [errors**2 + np.where(labels == "A", a, b) ** 2 for a, b in jitters]
    # An offset with a very wide Gaussian prior is a block of covariance.
    dense = [
        stats.multivariate_normal.logpdf(noise, cov=np.diag(own) + 25 * (labels == labels[:, None]))
        for own in variances
    ]
    assert found[0][0] - found[1][0] == pytest.approx(dense[0] - dense[1], abs=1e-4)
    weights, (mean, root) = (labels == "A") / variances[0], found[0][2]["rv_offset_A",]
    assert mean.item() == pytest.approx(31 + np.average(noise, weights=weights), abs=1e-9)
    assert root.item() == pytest.approx(weights.sum() ** -0.5)


def test_proper_motions_match_generalised_least_squares():
    exact, noisy = (proper_motions(*BODIES, (500, -120), rng) for rng in (None, np.random.default_rng(1)))
    ((log_like, chi2, linear),) = evaluate([], hgca=noisy)
    precision, design = np.linalg.inv(linalg.block_diag(*noisy.covariances)), np.tile(np.eye(2), (3, 1))
    covariance, noise = np.linalg.inv(design.T @ precision @ design), (noisy.values - exact.values).ravel()
    shift = covariance @ design.T @ precision @ noise
    assert chi2 == pytest.approx((noise - design @ shift) @ precision @ (noise - design @ shift), rel=1e-6)
    assert log_like == pytest.approx(-chi2 / 2)
    mean, root = linear["pmra", "pmdec"]
    np.testing.assert_allclose(mean, shift + np.array([500, -120]))
    np.testing.assert_allclose(root @ root.T, covariance)


def test_a_star_without_a_companion_has_the_catalogues_chi2(shared):
    row = read_hgca(shared / "data" / "orbits" / "hd4747_hgca.csv")
    row = dataclasses.replace(row, errors=row.errors * [[1e6], [1], [1]])  # its chisq leaves Hipparcos out
    still = {"m1": 0.0, "m2": 0.0}
    assert evaluate([], [still], hgca=row)[0][1] - evaluate([], [still])[0][1] == pytest.approx(
        12979.5, rel=1e-3
    )


def test_plate_scale_north_angle_and_jitter():
    """True separation = measured × scale, and true PA = measured + north angle."""
    measured = (TRACKS[0, 1] + 1j * TRACKS[0, 0]) / 1.01 * np.exp(-1j * np.radians(0.7))
    sep, pa = abs(measured[2]) + 6, np.angle(measured[2], deg=True) + 0.5
    rows = [
        RADec(EPOCHS[1], 1, measured[1].imag + 4, 2, measured[1].real - 1, 3, 0.5, instrument="GPI"),
        SepPA(EPOCHS[2], 1, sep, 2, pa, 0.2, instrument="GPI"),
    ]
    point = {"plate_scale_GPI": 1.01, "north_angle_GPI": 0.7, "plate_scale": 1.0, "north_angle": 0.0}
    options = {"plate_scale": 0.01, "north_angle": 1, "priors": {"astrometric_jitter_GPI": (3, 1)}}
    found = evaluate(rows, [point | {"astrometric_jitter_GPI": jitter} for jitter in (1.0, 5.0)], **options)
    dense = [
        stats.multivariate_normal.logpdf([4, -1], cov=np.array([[4, 3], [3, 9]]) + jitter**2 * np.eye(2))
        + stats.norm.logpdf([6, 0.5], 0, np.hypot([2, 0.2], [jitter, np.degrees(jitter / sep)])).sum()
        for jitter in (1.0, 5.0)
    ]
    assert found[0][0] - found[1][0] == pytest.approx(dense[0] - dense[1], rel=1e-7)


def test_companions_rvs_are_barycentric_or_relative_row_by_row():
    rows = [RadialVelocity(EPOCHS[3], 1, TRACKS[0, 2, 3] + 0.3, 0.1)]
    assert evaluate(rows, relative_rvs=True)[0][1] == pytest.approx(9)
    rows.append(RadialVelocity(EPOCHS[5], 2, TRACKS[1, 2, 5] - 0.4, 0.1, frame="relative"))
    mixed = evaluate(rows, [{"gamma": 0.1}], systemic_rv=(0, 1))
    assert mixed[0][1] == pytest.approx(16 + ((0.2 - STAR[2, 3]) / 0.1) ** 2)


def test_the_stars_data_need_its_own_mass():
    rvs, motions = (
        OrbitTable([RadialVelocity(55000, 0, 1, 0.1)], name="t.csv"),
        proper_motions(*BODIES, (0, 0)),
    )
    for table, options in ((rvs, {}), (OrbitTable(EXACT, name="t.csv"), {"hgca": motions})):
        with pytest.raises(InputError, match=r"t\.csv: .*star_mass="):
            OrbitModel(table, mass=1, parallax=40, **options)
    with pytest.raises(InputError, match="not both"):
        OrbitModel(rvs, mass=1, star_mass=1, parallax=40)

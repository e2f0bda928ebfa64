"""Figures of one exposure: the map, the RV curve and the fit."""

from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from jaxrv.data.detection import BestFit, Detection
from jaxrv.data.digits import with_error
from jaxrv.data.preview import at_rv
from jaxrv.errors import FileError
from jaxrv.plots.layout import caption, colour_bar, flagged, heading, legend, panels, text, verdict
from jaxrv.plots.sky import framed, on_sky

_MOST_ORDER_ROWS = 16
_FAR = 5  # spaxels from the peak, beyond which its own light is gone


def plot_detection_map(detection: Detection) -> Figure:
    """S/N over the field at the best RV, and the largest log-likelihood ratio over all RVs.

    Look here first to judge a detection: a companion is one compact peak on a flat field, while stripes or
    rings are starlight that the model has missed. Candidates are circled. With a celestial WCS and the star's
    place, north is up and east is left, in mas.

    >>> jaxrv.plot_detection_map(detection).savefig("map.png")
    """
    if detection.best.x is None:
        raise FileError(detection.observation.name, "a spectrum has no detection map")
    snr = at_rv(detection.snr, detection.rv, detection.best.rv)
    peak = max(float(np.abs(snr).max()), detection.threshold, 1.0)
    maps = [
        (
            snr,
            f"At {detection.best.rv:.1f} km/s",
            _snr_label(detection),
            "RdBu_r",
            -peak,
            peak,
        ),
        (
            detection.log_likelihood_ratio.max(axis=-1),
            "Largest over all RVs",
            "Log-likelihood ratio",
            "viridis",
            0,
            None,
        ),
    ]
    (nx, ny), sky = detection.covered.shape, detection.observation.sky
    corners = np.array([[-0.5, -0.5, nx - 0.5, nx - 0.5], [-0.5, ny - 0.5] * 2])
    # From the image's own axes, y and x, to the figure's.
    steps, origin, shape = np.eye(2), np.zeros(2), ny / nx
    placed = sky is not None and sky.star is not None
    if sky and placed:
        steps, origin, corners = np.fliplr(sky.matrix), sky.offsets(0, 0), sky.offsets(*corners)
        shape = np.divide(*np.ptp(framed(corners), axis=1))
    margins: dict[str, Any] = {"right": 1.0, "bottom": 0.6 if placed else 0.85}
    if shape > 1.8:
        figure, grid = panels((9, 2.3 + 14 / min(shape, 5)), 2, 1, **margins)
    else:
        width, height = max(min(4.2 * shape, 4.4), 1.7), min(4.2, 4.4 / shape)
        figure, grid = panels(
            (2 * width + 3.9, height + 0.7 + margins["bottom"]), 1, 2, across=1.9, **margins
        )
    places = np.array([(each.y, each.x) for each in detection.candidates], float).reshape(-1, 2)
    for axes, (values, title, label, colours, low, high) in zip(grid, maps, strict=True):
        transform = Affine2D(np.r_[np.c_[steps, origin], [[0, 0, 1]]]) + axes.transData
        style: dict[str, Any] = {
            "cmap": colours,
            "vmin": low,
            "vmax": high,
            "interpolation": "none",
            "transform": transform,
        }
        image = axes.imshow(np.ma.masked_array(values, ~detection.covered), origin="lower", **style)
        axes.plot(
            *places.T, "o", ms=26, mfc="none", mec="C1", scalex=False, scaley=False, transform=transform
        )
        axes.set(xlabel="y (spaxels)", ylabel="x (spaxels)", facecolor="0.8")
        axes.locator_params(integer=True)
        if placed:
            on_sky(axes, corners)
        caption(axes, title)
        colour_bar(axes, image, label)
    if not placed:
        figure.supxlabel("The star's place is unknown" if sky else "No celestial WCS", fontsize="small")
    return _titled(figure, detection)


def map_if_any(detection: Detection) -> Figure | None:
    return None if detection.best.x is None else plot_detection_map(detection)


def plot_rv_curve(detection: Detection) -> Figure:
    """S/N against RV at the best position, over the spread far from it, and the RV posterior.

    It shows whether the RV is well measured: one peak, well inside the grid and far above the grey band. The
    curve is that of the nearest spaxel, and the dot the peak as refined between the grid's points. The
    posterior lacks the calibration's error, which ``combine`` adds.

    >>> jaxrv.plot_rv_curve(detection).savefig("rv.png")
    """
    figure, (curve, posterior) = panels((10, 4), 1, 2, left=0.8)
    corrected = detection.barycentric_correction or detection.observation.frame == "barycentric"
    label, best = "Barycentric RV (km/s)" if corrected else "RV (km/s)", detection.best
    curve.plot(detection.rv, _snr_curve(detection), label="grid")
    curve.plot(best.rv, best.snr, "o", color="C1", ms=5, label="refined")
    curve.axhline(detection.threshold, color="C3", ls=":", label="threshold")
    far = detection.covered & (_distance(detection) > _FAR)
    if far.sum() >= 10:
        ordered = np.sort(detection.snr[far], axis=0)
        spread = ordered[np.rint(np.array([0.16, 0.84]) * (len(ordered) - 1)).astype(int)]
        curve.fill_between(detection.rv, *spread, color="0.85", label="elsewhere (68%)")
    curve.set(xlabel=label, ylabel=_snr_label(detection))
    legend(curve)

    rv, density = detection.posterior.resolved
    low, high = detection.posterior.interval()
    posterior.plot(rv, density)
    posterior.fill_between(rv, density, where=(rv >= low) & (rv <= high), alpha=0.3)
    caption(posterior, f"{with_error(detection.posterior.mode, detection.posterior.error)} km/s, statistical")
    posterior.set(xlabel=label, ylabel="Posterior density (s/km)", ylim=(0, None))
    posterior.ticklabel_format(useOffset=False)
    posterior.locator_params(nbins=6, steps=[1, 2, 5, 10])
    return _titled(figure, detection)


def plot_best_fit(detection: Detection) -> Figure:
    """Data against model, the companion's lines, and residuals (paper, figures 4 and 5).

    Use it to find the cause of a poor fit. Residuals should look like noise: spikes at the sky's lines or in
    the telluric bands point to the calibration, and ones at the companion's lines to the template. The
    companion is shown without its continuum, which the starlight's fit takes and so is not measured. A cube's
    last panel averages the residuals of the whole field; a spectrum's show its orders one by one.

    >>> jaxrv.plot_best_fit(detection).savefig("fit.png")
    """
    fit, unit = detection.fit, detection.observation.flux_unit or "the file's unit"
    orders = np.unique(fit.order[fit.good])
    rows = np.array_split(orders, min(orders.size, _MOST_ORDER_ROWS)) if orders.size > 1 else []
    heights = [2, 2, 1.3] + [1.2] * (len(rows) + (fit.field_residual is not None))
    figure, grid = panels(
        (11, 2.6 + 1.3 * len(heights)),
        len(heights),
        left=1.15,
        down=0.55 if rows else 0.4,
        height_ratios=heights,
    )
    residual, lines = fit.data - fit.starlight - fit.planet, fit.planet if fit.lines is None else fit.lines
    companion, key = lines + residual, "companion" + ("" if fit.lines is None else ", less its continuum")
    _compare(grid[0], fit, fit.good, "Data", fit.data, fit.planet + fit.starlight, "model")
    _compare(grid[1], fit, fit.good, "Data − starlight", companion, lines, key)
    _compare(grid[2], fit, fit.good, "Residual", residual, np.zeros_like(residual))
    if fit.field_residual is not None and fit.field_error is not None:
        field, label = grid[-1], "mean of all the spaxels that hold no candidate"
        field.plot(fit.wavelength, fit.field_residual, color="0.3", lw=0.5, label=label)
        field.plot(fit.wavelength, fit.field_error, color="C0", lw=0.6, label="± its error")
        field.plot(fit.wavelength, -fit.field_error, color="C0", lw=0.6)
        field.set(ylabel="Field's residual", xlim=grid[0].get_xlim())
        field.locator_params(nbins=5, steps=[1, 2, 5, 10])
        legend(field)
    for axes, row in zip(grid[3:], rows, strict=False):
        label = f"Order {row[0]}" + (f"–{row[-1]}" if row.size > 1 else "")
        _compare(axes, fit, fit.good & np.isin(fit.order, row), label, companion, lines)
    done = ["high-pass filtered"] * (detection.settings.get("continuum") == "highpass")
    done += ["averaged over the spaxels around the peak"] * (detection.best.x is not None)
    note = figure.text(0.5, 1 - 0.38 / figure.get_figheight(), "", ha="center", va="top", fontsize="small")
    text(note, ", ".join([f"Flux in {unit}", *done]))
    grid[-1].set_xlabel("Wavelength (µm)")
    for axes in grid[: 2 if rows else -1]:  # which span the same wavelengths as the next
        axes.tick_params(labelbottom=False)
    return _titled(figure, detection)


def _compare(
    axes: Axes,
    fit: BestFit,
    shown: np.ndarray,
    label: str,
    data: np.ndarray,
    model: np.ndarray,
    key: str = "",
) -> None:
    """Two curves, broken at masked channels and between orders."""
    breaks = np.flatnonzero(np.diff(fit.order)) + 1
    wavelength = np.insert(np.where(shown, fit.wavelength, np.nan), breaks, np.nan)
    axes.plot(wavelength, np.insert(data, breaks, np.nan), color="0.55", lw=0.5, label="data")
    axes.plot(wavelength, np.insert(model, breaks, np.nan), color="C3", lw=0.7, label=key)
    axes.set_ylabel(label)
    axes.margins(x=0.005)
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    if key:
        legend(axes)


def _distance(detection: Detection) -> np.ndarray:
    """(x, y) spaxels from the best peak."""
    x, y = np.indices(detection.covered.shape)
    return np.hypot(x - (detection.best.x or 0), y - (detection.best.y or 0))


def _snr_curve(detection: Detection) -> np.ndarray:
    """In the best peak's spaxel, on that peak's scale. One that changes with RV would move the peak."""
    distance = np.where(detection.covered, _distance(detection), np.inf)
    x, y = np.unravel_index(distance.argmin(), distance.shape)
    if (scale := detection.scale_by_rv) is None:
        return detection.snr[x, y]
    return detection.snr[x, y] * scale / np.interp(detection.best.rv, detection.rv, scale)


def _snr_label(detection: Detection) -> str:
    return "S/N" if detection.snr_scale == 1 else "S/N, rescaled by its scatter"


def _titled(figure: Figure, detection: Detection) -> Figure:
    found = verdict(detection.best.snr, _snr_curve(detection).max(), detection.detected)
    heading(figure, f"{PurePath(detection.observation.name).name}: {found}{flagged(detection.flags)}")
    return figure

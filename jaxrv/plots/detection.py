"""Figures of one exposure: the map, the RV curve and the fit."""

from pathlib import PurePath

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from jaxrv.data.detection import BestFit, Detection
from jaxrv.data.names import printable
from jaxrv.errors import FileError
from jaxrv.plots.sky import on_sky

_MOST_ORDER_ROWS = 16


def plot_detection_map(detection: Detection) -> Figure:
    """S/N over the field at the best RV, and the largest log-likelihood ratio over all RVs.

    With a celestial WCS and the star's place, north is up and east is left, in mas.
    """
    if detection.best.x is None:
        raise FileError(detection.observation.name, "a spectrum has no detection map")
    at = np.abs(detection.rv - detection.best.rv).argmin()
    peak = max(float(np.abs(detection.snr[..., at]).max()), detection.threshold, 1.0)
    panels = [
        (detection.snr[..., at], f"S/N at {detection.rv[at]:.1f} km/s", "RdBu_r", -peak, peak),
        (detection.log_likelihood_ratio.max(axis=-1), "Largest log-likelihood ratio", "viridis", 0, None),
    ]
    (nx, ny), sky = detection.covered.shape, detection.observation.sky
    corners = np.array([[-0.5, -0.5, nx - 0.5, nx - 0.5], [-0.5, ny - 0.5] * 2])
    # From the image's own axes, y and x, to the figure's.
    steps, origin = np.eye(2), np.zeros(2)
    placed = sky is not None and sky.star is not None
    if sky and placed:
        steps, origin, corners = np.fliplr(sky.matrix), sky.offsets(0, 0), sky.offsets(*corners)
    width, height = np.ptp(corners, axis=1)[:: 1 if placed else -1]
    wide = width > 1.5 * height and not placed
    figure = _figure(detection, (9, 6.4) if wide else (11, 5.5), bottom=0.85, right=0.75)
    grid = (
        figure.subplots(2, 1, gridspec_kw={"hspace": 0.25})
        if wide
        else figure.subplots(1, 2, gridspec_kw={"wspace": 0.3})
    )
    for axes, (values, label, colours, low, high) in zip(grid, panels, strict=True):
        shown = np.ma.masked_array(values, ~detection.covered)
        transform = Affine2D(np.r_[np.c_[steps, origin], [[0, 0, 1]]]) + axes.transData
        style = {"cmap": colours, "vmin": low, "vmax": high, "interpolation": "none", "transform": transform}
        figure.colorbar(
            axes.imshow(shown, origin="lower", **style),
            ax=axes,
            label=label,
            shrink=0.9,
            fraction=0.08,
            pad=0.03,
        )
        places = np.array([(each.y, each.x) for each in detection.candidates], float).reshape(-1, 2)
        axes.plot(
            *places.T, "o", ms=26, mfc="none", mec="C1", scalex=False, scaley=False, transform=transform
        )
        axes.set(xlabel="y (spaxels)", ylabel="x (spaxels)", facecolor="0.8")
        axes.locator_params(integer=True)
        if placed:
            on_sky(axes, corners)
    if not placed:
        figure.supxlabel("The star's place is unknown" if sky else "No celestial WCS", fontsize="small")
    return figure


def map_if_any(detection: Detection) -> Figure | None:
    return None if detection.best.x is None else plot_detection_map(detection)


def plot_rv_curve(detection: Detection) -> Figure:
    """S/N against RV at the best position, over the spread far from it, and the RV posterior."""
    figure = _figure(detection, (10, 4), top=0.7)
    corrected = detection.barycentric_correction or detection.observation.frame == "barycentric"
    label = "Barycentric RV (km/s)" if corrected else "RV (km/s)"
    curve, posterior = figure.subplots(1, 2)
    x, y = np.indices(detection.covered.shape)
    distance = np.hypot(x - (detection.best.x or 0), y - (detection.best.y or 0))
    far = detection.covered & (distance > 5)
    if far.sum() >= 10:
        spread = np.percentile(detection.snr[far], [16, 84], axis=0)
        curve.fill_between(detection.rv, *spread, color="0.85", label="elsewhere (68%)")
    curve.plot(detection.rv, detection.snr[np.unravel_index(distance.argmin(), x.shape)], label="best peak")
    curve.axhline(detection.threshold, color="C3", ls=":", label="threshold")
    curve.set(xlabel=label, ylabel="S/N")
    curve.legend(frameon=False)

    rv, density = detection.posterior.resolved
    low, high = detection.posterior.interval()
    posterior.plot(rv, density)
    posterior.fill_between(rv, density, where=(rv >= low) & (rv <= high), alpha=0.3)
    title = f"{detection.posterior.mode:.2f} ± {detection.posterior.error:.2g} km/s, statistical"
    posterior.set(xlabel=label, ylabel="Posterior density (s/km)", ylim=(0, None), title=title)
    posterior.ticklabel_format(useOffset=False)
    return figure


def plot_best_fit(detection: Detection) -> Figure:
    """Data against model, the companion alone, and residuals; then echelle orders one by one."""
    fit = detection.fit
    orders = np.unique(fit.order[fit.good])
    rows = np.array_split(orders, min(orders.size, _MOST_ORDER_ROWS)) if orders.size > 1 else []
    figure = _figure(detection, (11, 6.5 + 1.1 * len(rows)))
    grid = figure.subplots(
        3 + len(rows), 1, height_ratios=[2, 2, 1.3] + [1.2] * len(rows), gridspec_kw={"hspace": 0.3}
    )
    companion = fit.data - fit.starlight
    _compare(grid[0], fit, fit.good, "Data", fit.data, fit.planet + fit.starlight, "model")
    _compare(grid[1], fit, fit.good, "Data − starlight", companion, fit.planet, "companion")
    _compare(grid[2], fit, fit.good, "Residual", companion - fit.planet, np.zeros_like(companion))
    for axes, row in zip(grid[3:], rows, strict=True):
        label = f"Order {row[0]}" + (f"–{row[-1]}" if row.size > 1 else "")
        _compare(axes, fit, fit.good & np.isin(fit.order, row), label, companion, fit.planet)
    grid[-1].set_xlabel("Wavelength (µm)")
    return figure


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
    if key:
        axes.legend(loc="upper right", ncols=2, fontsize="small")


def _figure(
    detection: Detection,
    size: tuple[float, float],
    top: float = 0.55,
    bottom: float = 0.55,
    right: float = 0.2,
) -> Figure:
    """With fixed margins in inches, since fitting them would take as long as drawing."""
    (width, height), figure = size, Figure(figsize=size)
    figure.subplots_adjust(0.95 / width, bottom / height, 1 - right / width, 1 - top / height)
    verdict = f"S/N {detection.best.snr:.1f}" + ("" if detection.detected else ", no detection")
    verdict += f" [{', '.join(detection.flags)}]" if detection.flags else ""
    name = printable(PurePath(detection.observation.name).name)
    figure.suptitle(f"{name}: {verdict}", parse_math=False, y=1 - 0.1 / height)
    return figure

"""A figure for each step of a calibration."""

from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from jaxrv.data.calibration import STEPS, Calibration, SkyFit, StandardFit
from jaxrv.data.names import printable
from jaxrv.data.psf import PSF
from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import SPEED_OF_LIGHT

_WAVELENGTH = "Wavelength (µm)"
_OFFSET = "Offset (km/s)"
_MOST_IMAGES = 12


def step_figure(calibration: Calibration, step: str) -> Figure | None:
    """None if the calibration had no such step."""
    wavelength, sky, star = calibration.wavelength, calibration.sky_fit, calibration.standard_fit
    match step:
        case "sky" if sky:
            return _sky(wavelength, sky)
        case "offsets" if sky:
            return _offsets(calibration, sky)
        case "lines" if calibration.tilt is not None or calibration.line_width is not None:
            return _lines(calibration)
        case "standards" if star:
            return _standards(star, calibration.settings.get("aperture", 0))
        case "centroids" if star and star.closed_loop.any():
            return _centroids(wavelength, star)
        case "psf" if calibration.psf:
            return _psf(wavelength, calibration.psf, star)
        case "transmission" if star and calibration.transmission:
            return _transmission(calibration, calibration.transmission, star)
    return None


def calibration_figures(calibration: Calibration) -> dict[str, Figure]:
    """Its steps among "sky", "offsets", "lines", "standards", "centroids", "psf" and "transmission"."""
    return {step: figure for step in STEPS if (figure := step_figure(calibration, step))}


def _panels(title: str, size: tuple[float, float], *grid: int, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure, figure.subplots(*grid, squeeze=False, **options).ravel()


def _short(name: str) -> str:
    return printable(PurePath(name).name)


def _sky(wavelength: np.ndarray, sky: SkyFit) -> Figure:
    figure, (lines, search) = _panels(f"Sky lines in {_short(sky.names[0])}", (11, 6.5), 2, 1)
    lines.plot(wavelength, sky.spectrum, "k", lw=0.9, label="median over the field")
    lines.plot(wavelength, sky.model, "C1", lw=0.6, label="shifted model")
    lines.set(xlabel=_WAVELENGTH, ylabel="High-passed flux")
    lines.legend(frameon=False)
    search.plot(sky.trial_kms, sky.correlation)
    search.axvline(sky.mean_kms[0], color="C1", ls=":", label=f"{sky.mean_kms[0]:+.2f} km/s")
    search.set(xlabel=_OFFSET, ylabel="Correlation")
    search.legend(frameon=False)
    return figure


def _offsets(calibration: Calibration, sky: SkyFit) -> Figure:
    title = (
        f"Mean offset {calibration.mean_offset_kms:+.2f} km/s, error {calibration.offset_error_kms:.2f} km/s"
    )
    figure, (field, skies) = _panels(title, (10, 7), 2, 1)
    image = field.imshow(np.ma.masked_array(calibration.offset_kms, ~sky.measured), origin="lower")
    figure.colorbar(image, ax=field, label=_OFFSET, shrink=0.9)
    field.set(xlabel="y (spaxels)", ylabel="x (spaxels)", facecolor="0.8")
    nights = sky.nightly_mean_kms
    column = np.array([list(nights).index(night) for night in sky.nights])
    across = column + np.linspace(-0.25, 0.25, column.size + 2)[1:-1]
    skies.errorbar(
        across, sky.mean_kms, sky.scatter_kms, fmt="o", label="each sky, with its rms about the map"
    )
    centres = np.arange(len(nights))
    skies.hlines(list(nights.values()), centres - 0.3, centres + 0.3, color="C1", label="nightly mean")
    skies.set_xticks(centres, list(nights), rotation=90 if len(nights) > 8 else 0)
    skies.set(xlabel="Night (UTC)", ylabel=_OFFSET)
    skies.legend(frameon=False)
    return figure


def _lines(calibration: Calibration) -> Figure:
    to_kms = SPEED_OF_LIGHT / calibration.wavelength.mean()
    maps = [
        (calibration.tilt, to_kms, "Tilt, mid-band to red end (km/s)"),
        (calibration.line_width, 1, "Line width over the nominal"),
    ]
    shown = [(values * factor, label) for values, factor, label in maps if values is not None]
    figure, panels = _panels("The sky's lines across the field", (10, 0.5 + 3.2 * len(shown)), len(shown), 1)
    dead = calibration.sky_fit is not None and ~calibration.sky_fit.measured
    for axes, (values, label) in zip(panels, shown, strict=True):
        figure.colorbar(axes.imshow(np.ma.masked_array(values, dead), origin="lower"), ax=axes, label=label)
        axes.set(xlabel="y (spaxels)", ylabel="x (spaxels)", facecolor="0.8")
    return figure


def _standards(star: StandardFit, aperture: float) -> Figure:
    shown = min(len(star.names), _MOST_IMAGES)
    title = "Standards after subtraction" + (f": the first {shown}" if shown < len(star.names) else "")
    rows = -(-shown // 2)
    figure, panels = _panels(title, (11, 0.5 + 2.2 * rows), rows, min(shown, 2))
    for k, axes in enumerate(panels[:shown]):
        image = np.arcsinh(100 * star.images[k] / star.images[k].max())
        axes.imshow(image, origin="lower", cmap="RdBu_r", vmin=-image.max(), vmax=image.max())
        if star.closed_loop[k]:
            axes.add_patch(Circle((star.position[k, 1], star.position[k, 0]), aperture, fill=False))
        caption = f"{_short(star.names[k])}, {star.rejected[k]:.1%} bad\nless {_short(star.backgrounds[k])}"
        axes.set_title(caption, fontsize="small", parse_math=False)
    for axes in panels[shown:]:
        axes.remove()
    return figure


def _centroids(wavelength: np.ndarray, star: StandardFit) -> Figure:
    figure, panels = _panels("Centroid in each slice, less its median", (10, 5.5), 2, 1, sharex=True)
    for axis, axes in enumerate(panels):
        for drift, centred in zip(star.drift[..., axis], star.centred, strict=True):
            axes.plot(wavelength[centred], drift[centred], ".", ms=2)
        axes.set_ylabel(f"{'xy'[axis]} (spaxels)")
    panels[1].set_xlabel(_WAVELENGTH)
    return figure


def _psf(wavelength: np.ndarray, psf: PSF, star: StandardFit | None) -> Figure:
    title = "Super-sampled PSF"
    if star is not None and star.psf_residual is not None:
        title += f"; the frames depart from it by {star.psf_residual:.2%} of its peak, rms"
    figure, panels = _panels(title, (12, 3.5), 1, 4, sharey=True)
    channels = np.linspace(0, wavelength.size - 1, 4).astype(int)
    slices = np.tensordot(psf.basis[:, channels].T, psf.images, 1)
    edge = psf.images.shape[1] / psf.oversampling / 2
    scale = {"norm": "log", "vmin": 1e-3 * slices.max(), "vmax": slices.max()}
    for axes, values, channel in zip(panels, slices, channels, strict=True):
        image = axes.imshow(
            np.maximum(values, scale["vmin"]), origin="lower", extent=(-edge, edge) * 2, **scale
        )
        axes.plot(0, 0, "k+")
        axes.set(title=f"{wavelength[channel]:.3f} µm", xlabel="y (spaxels)")
    panels[0].set_ylabel("x (spaxels)")
    figure.colorbar(image, ax=panels, label="Share in a spaxel", shrink=0.85)
    return figure


def _transmission(calibration: Calibration, transmission: Spectrum, star: StandardFit) -> Figure:
    title = "Transmission"
    if calibration.reference_flux is not None:
        title += f"; the {calibration.reference}'s mean flux is {calibration.reference_flux:.4g}"
    figure, (spectra, ratio) = _panels(title, (11, 6.5), 2, 1, sharex=True)
    for flux, good, closed in zip(star.spectra, star.good, star.closed_loop, strict=True):
        spectra.plot(calibration.wavelength, np.ma.masked_array(flux, ~good), "-" if closed else ":", lw=0.6)
    scale = np.percentile(star.spectra / star.model, 97)
    spectra.plot(calibration.wavelength, scale * star.model, "k", lw=0.9, label="stellar model, scaled")
    spectra.set_ylabel("Flux of each frame (dotted: open loop)")
    spectra.legend(frameon=False)
    ratio.plot(transmission.wavelength, np.ma.masked_array(transmission.flux, ~transmission.good), lw=0.7)
    ratio.set(xlabel=_WAVELENGTH, ylabel="Relative transmission")
    return figure

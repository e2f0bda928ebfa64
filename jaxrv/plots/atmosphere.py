"""Figures of a fit of spin and atmosphere: its corner plot, and the spectrum against the best model."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxrv.data.atmosphere_fit import AtmosphereFit
from jaxrv.plots.corner import corner

_MOST_PANELS, _MOST_ROWS, _SAMPLES_A_ROW = 8, 12, 600


def _title(fit: AtmosphereFit) -> str:
    doubts = [*fit.flags] + ["not converged"] * (not fit.converged)
    return f"{fit.n_used} exposure{'s' * (fit.n_used > 1)}" + f" [{', '.join(doubts)}]" * bool(doubts)


def plot_fit_corner(fit: AtmosphereFit, *, parameters: Sequence[str] | None = None) -> Figure:
    """Histograms, and 68% and 95% contours. The default leaves out the wavelengths' zero points."""
    usual = [name for name in fit.samples if not name.startswith("zero_point")]
    if len(usual) > _MOST_PANELS:
        usual = sorted(usual, key=lambda name: name.startswith(("x_", "y_", "rv_")))[:_MOST_PANELS]
    names = list(parameters or usual)
    labels = [f"{name} ({unit})" if 0 < len(unit := fit.units[name]) < 9 else name for name in names]
    return corner([fit.samples[name].ravel() for name in names], labels, _title(fit), 1.6)


def plot_fit_spectrum(fit: AtmosphereFit, index: int = 0) -> Figure:
    """One of the fit's ``spectra`` with its errors and the best model, in rows of a few hundred samples."""
    spectrum = fit.spectra[index]
    count = int(np.clip(spectrum.flux.size / _SAMPLES_A_ROW + 0.5, 1, _MOST_ROWS))
    figure = Figure(figsize=(11, 1.9 * count + 1), layout="constrained")
    rows = np.array_split(np.arange(spectrum.flux.size), count)
    for axes, row in zip(figure.subplots(count, 1, squeeze=False)[:, 0], rows, strict=True):
        steps = np.diff(spectrum.wavelength[row])
        breaks = np.flatnonzero((np.diff(spectrum.order[row]) != 0) | (steps > 5 * np.median(steps))) + 1
        wavelength, flux, error, model = (
            np.insert(own[row], breaks, np.nan)
            for own in (spectrum.wavelength, spectrum.flux, spectrum.error, spectrum.model)
        )
        axes.fill_between(
            wavelength, model - error, model + error, color="C3", alpha=0.2, lw=0, label="± error"
        )
        axes.plot(wavelength, flux, color="0.3", lw=0.6, label="extracted")
        axes.plot(wavelength, model, color="C3", lw=0.9, label="best model")
        low, high = np.nanpercentile(flux, [1, 99])
        axes.set_ylim(low - 0.35 * (high - low), high + 0.35 * (high - low))
        axes.margins(x=0.005)
    figure.axes[0].legend(loc="upper right", ncols=3, fontsize="small")
    figure.axes[-1].set_xlabel("Vacuum wavelength in the companion's frame (µm)")
    figure.supylabel(f"Flux less continuum\n({spectrum.flux_unit})", fontsize="medium", parse_math=False)
    figure.suptitle(f"{_title(fit)}: reduced χ² {spectrum.reduced_chi2:.2f}", parse_math=False)
    return figure

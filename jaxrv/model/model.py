"""The description of a model: spectra, instrument and choices."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal

from jaxrv.data.calibration import Calibration
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import FileError, InputError
from jaxrv.model.cache import Cache
from jaxrv.model.instrument import Instrument
from jaxrv.model.noise import Noise
from jaxrv.model.starlight import Starlight

_LIMITS = {
    "psf_fwhm": (0.1, 100),
    "star_rv": (-3e4, 3e4),
    "star_vsini": (0, 3000),
    "resolution": (10, 1e7),
    "vsini": (0, 3000),
    "limb_darkening": (0, 1),
    "cutoff": (1, 2000),
    "spline_nodes": (4, 200),
    "components": (0, 100),
    "amplitude_prior": (1e-9, 1e9),
    "stamp": (1, 31),
    "tolerance": (1e-6, 0.1),
}
_CHOICES = {"continuum": ("auto", "highpass", "spline"), "broadening": ("auto", "separate", "product")}


class _Default(int):
    """A number that the user did not choose. ``dataclasses.replace`` keeps the distinction."""


_CUTOFF, _SPLINE_NODES = _Default(40), _Default(20)


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """What an exposure should look like. Build one and reuse it for many exposures.

    Given only a template, the star and a calibration, it is the model to publish with: each cube's own
    field corrects the starlight, and the noise is measured. docs/model.md has the method.

        model = Model(template=planet, star=host, star_rv=-12.6, calibration=night)

    Attributes:
        template: The companion's rest-frame spectrum. Several are fitted together, one column each.
            ``Likelihood`` also takes a JAX function of microns and keyword parameters.
        calibration: Offsets, transmission, PSF and flux scale from skies and standards.
        transmission: A model transmission, at high resolution; replaces the calibration's.
        psf_fwhm: A Gaussian PSF of this width in spaxels at mid-band; replaces the calibration's.
        star, star_rv, star_vsini: The host's model spectrum, barycentric RV and spin, km/s.
        star_observed: Instead of ``star``: the host as recorded, tellurics included.
        star_in_field: Instead of ``star``: take the host's spectrum, position and PSF from each cube.
        isolated: There is no starlight.
        speckles: For a spectrum: others, extracted in the same way around the companion. Rescaling
            the S/N then sees the noise at other positions, as it does in a cube.
        resolution: λ / FWHM; the default is the instrument's.
        vsini, limb_darkening: The companion's spin in km/s, and its linear limb darkening.
        wavelength_range: Microns; channels outside it are not used.
        paper: The paper's model alone (section 4): the high-pass filter, independent noise that follows
            the continuum, and nothing fitted from the field. Other settings still change it.
        continuum: "highpass" filters out ``cutoff`` cosine modes, as the paper does. "spline" fits
            ``spline_nodes`` cubic B-splines times the starlight in each spaxel; unless that is set, a
            cube whose continuum wiggles gets more. "auto" is the spline, unless ``cutoff`` is set.
        fit_field: Fit what the spaxels share: leftover sky, a background, the tellurics' depth and lines
            that the star's model lacks.
        fit_seeing: Let a bright companion set the width of the PSF.
        clean: Mask outliers and exact zeros. Without it, only the file's own mask applies.
        broadening: "product" broadens transmission × spectrum together, "separate" each alone.
            "auto" takes the product for a spline continuum with a resolved transmission.
        components: Principal components of the field's residuals, as extra starlight columns.
        telluric_term, shift_term: Extra starlight columns for telluric depth and a wavelength shift.
        amplitude_prior: Width of a zero-mean Gaussian prior on each extra column's amplitude, as a
            fraction of the starlight. The default is a flat prior.
        shift_starlight: Apply the wavelength offsets to starlight and transmission as well as to
            the planet. The paper did not.
        stamp: Odd width in spaxels of the patch that is fitted at each position.
        tolerance: Target for the grid's relative error against the dense solution.
        starlight, noise, instrument: Parts of your own, in place of those that the settings build.
            Several ``Starlight`` parts are fitted together.
    """

    template: Spectrum | Sequence[Spectrum] | Callable[..., Any]
    calibration: Calibration | None = None
    transmission: Spectrum | None = None
    psf_fwhm: float | None = None
    star: Spectrum | None = None
    star_rv: float | None = None
    star_vsini: float = 0.0
    star_observed: Spectrum | None = None
    star_in_field: bool = False
    isolated: bool = False
    speckles: Sequence[Spectrum] = ()
    resolution: float | None = None
    vsini: float = 0.0
    limb_darkening: float = 0.5
    wavelength_range: tuple[float, float] | None = None
    paper: bool = False
    continuum: Literal["auto", "highpass", "spline"] = "auto"
    cutoff: int = _CUTOFF
    spline_nodes: int = _SPLINE_NODES
    fit_field: bool = True
    fit_seeing: bool = True
    clean: bool = True
    broadening: Literal["auto", "separate", "product"] = "auto"
    components: int = 0
    telluric_term: bool = False
    shift_term: bool = False
    amplitude_prior: float | None = None
    shift_starlight: bool = True
    stamp: int = 5
    tolerance: float = 1e-5
    starlight: Starlight | Sequence[Starlight] = ()
    noise: Noise | None = None
    instrument: Instrument | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError(f"{name} must lie between {low:g} and {high:g}, not {value}")
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        if self.stamp % 2 != 1:
            raise InputError(f"stamp must be odd, not {self.stamp}")
        if self.wavelength_range and not 0 < self.wavelength_range[0] < self.wavelength_range[1] < math.inf:
            raise InputError(f"wavelength_range must be ascending microns, not {self.wavelength_range}")
        if sum(map(bool, (self.star, self.star_observed, self.star_in_field, self.isolated))) != 1:
            raise InputError(
                "describe the starlight by exactly one of star, star_observed, star_in_field and isolated"
            )
        parts = [(Noise, self.noise), (Instrument, self.instrument)]
        for kind, part in parts + [(Starlight, each) for each in self.own_starlight]:
            if not isinstance(part, kind | None):
                raise InputError(f"{kind.__name__.lower()} must be a jaxrv.{kind.__name__}, not {part!r}")
        if self.star is not None and self.star_rv is None:
            raise FileError(self.star.observation.name, "a stellar model needs star_rv, its barycentric RV")
        if self.isolated and (self.telluric_term or self.shift_term):
            raise InputError("the telluric and shift terms adjust starlight, and an isolated source has none")
        if self.broadening == "product" and not (self.transmission and self.shift_starlight):
            raise InputError("product broadening needs a model transmission, shifted with the starlight")
        if not callable(self.template):
            self.columns()

    @property
    def own_starlight(self) -> tuple[Starlight, ...]:
        return tuple(self.starlight) if isinstance(self.starlight, Sequence) else (self.starlight,)

    @property
    def highpass(self) -> bool:
        """Whether the data and the planet are filtered."""
        if self.continuum != "auto":
            return self.continuum == "highpass"
        return self.paper or not isinstance(self.cutoff, _Default)

    @property
    def chooses_nodes(self) -> bool:
        """Whether the data decide how many splines there are."""
        return isinstance(self.spline_nodes, _Default) and not (self.highpass or self.paper or self.starlight)

    def columns(self) -> tuple[Spectrum, ...]:
        """The templates, one for each planet column."""
        if callable(self.template):
            raise InputError("a search needs a Spectrum as its template; functions are for Likelihood")
        columns = tuple(self.template) if isinstance(self.template, Sequence) else (self.template,)
        if not columns or not all(isinstance(column, Spectrum) for column in columns):
            raise InputError(
                "the template must be one or more Spectrum objects; read files with read_spectrum"
            )
        return columns

    def settings(self) -> dict[str, Any]:
        """The fields as JSON values, with spectra and the calibration given by name."""

        def plain(value: Any) -> Any:
            if isinstance(value, tuple | list):
                return [plain(item) for item in value]
            if isinstance(value, Spectrum):
                return value.observation.name
            if isinstance(value, Calibration):
                return value.name
            if isinstance(value, Starlight | Noise | Instrument):
                return type(value).__name__
            if isinstance(value, _Default):
                return int(value)
            return value.item() if hasattr(value, "item") else value

        given = {field.name: plain(getattr(self, field.name)) for field in fields(self)}
        return given | {"continuum": "highpass" if self.highpass else "spline"}

    @cached_property
    def _bands(self) -> Cache:
        """The set-up for each wavelength grid that this model has met."""
        return Cache(128)

    @cached_property
    def _speckle_snr(self) -> Cache:
        """The speckle spectra's S/N for each template and RV grid."""
        return Cache(16)

"""What came back from injected planets."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from jaxrv.data.columns import Reported
from jaxrv.data.detection import Candidate

_Statistic = Annotated[float | None, Reported()]


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One injected planet, and what a search near it found.

    Attributes:
        injected: The truth, with the S/N and error that were expected there.
        found: With its flux error multiplied by ``snr_scale``.
        interval, unscaled_interval: The 68.27% RV interval with and without rescaling.
    """

    file: str
    injected: Candidate
    found: Candidate
    detected: bool
    snr_scale: float
    interval: tuple[float, float]
    unscaled_interval: tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Limit:
    """The flux that reaches the threshold in half of the positions at one separation.

    The separation is in spaxels and, if the plate scale is known, in mas; None for a spectrum.
    """

    file: str
    separation: Annotated[float | None, Reported("pixel")]
    separation_mas: Annotated[float | None, Reported("mas")]
    flux: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Recovery:
    """Trials and detection limits. The RV statistics use detected trials, and are None without two.

    ``inject`` returns it. It says whether the errors can be trusted on your own data: ``rv_bias`` should be
    near zero, and ``coverage`` near 0.68.

    >>> recovery = jaxrv.inject(night.science, model, trials=20)  # doctest: +SKIP
    >>> recovery.rv_bias, recovery.rv_bias_error, recovery.coverage  # doctest: +SKIP

    Attributes:
        limits: The contrast curve of each file, already divided by ``throughput``.
        throughput: Mean of found over injected flux.
        failures: The cause for each file that ``inject_files`` went on without.
    """

    trials: tuple[Trial, ...]
    limits: tuple[Limit, ...]
    throughput: Annotated[float, Reported()]
    flux_unit: Annotated[str, Reported()]
    settings: Mapping[str, Any]
    failures: Mapping[str, str] = field(default_factory=dict)

    @property
    def completeness(self) -> Annotated[float, Reported()]:
        """The share of trials that were detected."""
        return float(np.mean([trial.detected for trial in self.trials]))

    @property
    def rv_errors(self) -> np.ndarray:
        """Found minus injected RV for each detected trial, km/s."""
        return np.array([trial.found.rv - trial.injected.rv for trial in self.trials if trial.detected])

    @property
    def rv_bias(self) -> _Statistic:
        """The mean of ``rv_errors``, km/s."""
        return float(self.rv_errors.mean()) if self.rv_errors.size > 1 else None

    @property
    def rv_bias_error(self) -> _Statistic:
        """The standard error of that mean, km/s."""
        errors = self.rv_errors
        return float(errors.std(ddof=1) / np.sqrt(errors.size)) if errors.size > 1 else None

    @property
    def coverage(self) -> _Statistic:
        """The share of rescaled 68.27% intervals that hold the truth."""
        return self._covered("interval")

    @property
    def unscaled_coverage(self) -> _Statistic:
        """``coverage`` for the intervals before they were rescaled."""
        return self._covered("unscaled_interval")

    def _covered(self, name: str) -> float | None:
        cases = [(trial.injected.rv, *getattr(trial, name)) for trial in self.trials if trial.detected]
        return float(np.mean([low <= rv <= high for rv, low, high in cases])) if len(cases) > 1 else None

"""Each reason to distrust a result in plain words, with what to do; and those that a run gave."""

from collections.abc import Iterable
from dataclasses import dataclass

from jaxrv.workflow.report.page import Doubt


@dataclass(frozen=True)
class Reason:
    """A kind of doubt. In ``meaning`` and ``remedy``, backticks mark what a user would type.

    Attributes:
        flag: Its name in tables and JSON, if it has one.
        phrases: Words by which a warning is filed under it. One that has none of them is still shown.
        grave: There may be no result, or no usable one.
    """

    title: str
    meaning: str
    remedy: str
    flag: str = ""
    phrases: tuple[str, ...] = ()
    grave: bool = False


STOPPED = Reason(
    "The command stopped",
    "It met this error before it had a result.",
    "Mend the cause and run it again. If only some files are at fault, `--keep-going` goes on without them.",
    grave=True,
)
FAILED = Reason(
    "Files or steps failed",
    "Nothing on this page rests on them.",
    "Mend each cause and run the same command again; stored searches are kept. "
    "`jaxrv inspect FILE` shows how a file is read.",
    grave=True,
)
NO_DETECTION = Reason(
    "No detection",
    "Nothing stands out enough from the noise. The highest peak is then no measurement, "
    "and a fit gives back its prior, wholly or in part.",
    "Check the template, and that `--rv` covers the companion. `jaxrv stack` finds what is too faint for one "
    "exposure, and `jaxrv inject` says what would have been seen.",
    "no_detection",
    ("the companion is not detected", "no exposure shows a companion"),
    grave=True,
)
NOT_CONVERGED = Reason(
    "The sampler did not converge",
    "Its draws need not follow the posterior, so the values and their errors may both be wrong.",
    "Do not quote them. Heed any warning about the data, and then raise `--max-steps` or narrow the priors.",
    phrases=("not converged",),
    grave=True,
)
NO_ZERO_POINT = Reason(
    "The wavelengths' zero point is unmeasured",
    "The RV's error holds an eighth of a channel for it, and no number of exposures lowers that.",
    "Measure it from skies with `jaxrv calibrate --sky`, or from the tellurics with a `--transmission`.",
    phrases=("zero point is unmeasured",),
)
LEFT_OUT = Reason(
    "Exposures were left out",
    "They were searched, but are not in the result. A few faint or outlying ones are usual; "
    "if they are many, the rest may be a biased sample.",
    "Look at each in the table. `--at-sky` chooses the companion, `--clip 0` keeps outliers, "
    "and `jaxrv stack` uses exposures that are too faint alone.",
    phrases=(
        "and counts once",
        "show nothing and are left out",
        "is left out of the stack",
        "is left out of the fit",
        "more than one target",
    ),
)
OTHER = Reason(
    "Other warnings",
    "Each says what was found, or what had to be assumed.",
    "Check each against what you know of the data. `jaxrv inspect FILE` shows how a file is read, "
    "and options after its name overrule that, as in `model.txt::medium=air`.",
)

REASONS = (
    STOPPED,
    FAILED,
    NO_DETECTION,
    NOT_CONVERGED,
    NO_ZERO_POINT,
    Reason(
        "The fit of an exposure failed",
        "The model does not describe its data, so it lists no candidate and nothing rests on it.",
        "Look at its map and its fit, and at how `jaxrv inspect FILE` reads it.",
        "failed",
        ("the fit has failed, and lists no candidate",),
    ),
    Reason(
        "An exposure has no flux scale",
        "Its RV is combined. It has no flux ratio or position, so it is in no stack.",
        "Heed the exposure's own warning, which names the cause.",
        "no_flux_scale",
    ),
    Reason(
        "The date, pointing or site is wrong",
        "They put the target below the horizon, so its RV would be wrong, and the exposure is left out.",
        "State the right ones with `--date`, `--position` and `--site`.",
        "below_horizon",
        ("below the horizon",),
    ),
    Reason(
        "The date or site is wrong",
        "It was broad daylight, or the date is yet to come, so the exposure is left out.",
        "State the right ones with `--date` and `--site`. Dates are in UTC.",
        "impossible_date",
        ("broad daylight", "dated in the future"),
    ),
    Reason(
        "The calibration is of another night",
        "Wavelengths change from night to night, so it is left out unless it measured its own shift.",
        "Calibrate this night from its own skies and standards.",
        "other_night",
        ("change from night to night",),
    ),
    Reason(
        "The nights disagree",
        "Their RVs differ by more than their errors allow. All are kept, and their scatter sets the error.",
        "Compare their calibrations. If the RV truly changes, pass `--varying` and use the nightly values.",
        "nights_disagree",
        ("nights disagree",),
    ),
    Reason(
        "A source lies beyond the RVs that were searched",
        "What peaks within the grid may be only its wing, so the exposure's RV is not combined.",
        "Widen `--rv`.",
        "off_grid",
        ("widen the RV grid",),
    ),
    Reason(
        "A grid cuts the posterior off",
        "The best value may lie outside the RVs or the models that were tried, and the error is too small.",
        "Widen `--rv` or the grid of models, or quote only a limit.",
        "grid_edge",
        ("touches the edge of the", "grid's edge cuts off", "may lie off the RV grid"),
    ),
    Reason(
        "A prior cuts the posterior off",
        "The value and its error then depend on where the prior ends.",
        "Widen its `--range`, or quote only a limit.",
        "prior_edge",
        ("prior's edge cuts off",),
    ),
    Reason(
        "The place asked for is outside the field",
        "The exposure cannot show the companion, and is not combined.",
        "Check `--at-sky`, and the star's place in the cube (`--host`).",
        "off_field",
        ("lies outside its field",),
    ),
    Reason(
        "More than one peak could be the companion",
        "Another candidate is over half as high, so the wrong one may have been measured.",
        "Look at the map, and choose with `--at X Y` or `--at-sky EAST NORTH`.",
        "ambiguous",
        ("is nearly as high", "more than one companion"),
    ),
    Reason(
        "The companion may be two",
        "Its image is elongated, or lies elsewhere at another RV. Its RV may be a mixture.",
        "Look at the map and at the RV curve for a second peak.",
        "blended",
        ("so it may be two",),
    ),
    Reason(
        "The model fits poorly",
        "The reduced χ² is over 2. The errors allow for the scatter, but not for a bias.",
        "Look at the residuals, and try other templates to see how far the result moves.",
        "poor_fit",
        ("reduced χ²",),
    ),
    Reason(
        "The noise is larger than it should be",
        "Where there is no companion, the S/N scatters far more than the noise explains. "
        "The errors were scaled to match.",
        "Check them, and look for a bias, with `jaxrv inject`.",
        "systematics",
        ("times as much as",),
    ),
    Reason(
        "The errors were not checked against the data",
        "The lines are too wide to measure how the S/N scatters, so the errors may be too small.",
        "Check them with `jaxrv inject`.",
        "unscaled",
        ("too wide to measure",),
    ),
    Reason(
        "Many of the companion's pixels were masked",
        "Over 5% were taken for outliers. They may be lines that the model lacks.",
        "Look at the fit, and compare with `--no-clean`.",
        "outliers",
        ("masked as outliers",),
    ),
    Reason(
        "The companion is at the field's edge",
        "Much of its light falls off the field or on dead spaxels. Its errors allow for that.",
        "For its position and flux, prefer exposures that hold it whole.",
        "field_edge",
        ("falls off the field",),
    ),
    Reason(
        "The star is saturated",
        "Its core was left out. If that hides much of its light, no flux is a ratio to the star's.",
        "Give a PSF and a flux scale with `--calibration`.",
        "saturated",
        ("look saturated",),
    ),
    Reason(
        "The stack has no single peak",
        "The exposures do not agree on where the companion is.",
        "Try a larger `--pointing-error`.",
        "unresolved",
        ("has no single peak",),
    ),
    Reason(
        "The spin is not resolved",
        "Its posterior reaches zero, so the median means little.",
        "Quote the upper limit.",
        "spin_unresolved",
        ("spin is not resolved",),
    ),
    Reason(
        "The templates are too coarse",
        "Their own sampling broadens the lines, so the spin rests on undoing that.",
        "Use models of higher resolution.",
        "coarse_template",
        ("barely resolve the lines",),
    ),
    Reason(
        "The sampler diverged often",
        "It may have missed a narrow part of the posterior.",
        "Narrow the priors or free fewer parameters, and compare with another `--seed`.",
        "divergences",
        ("trajectories diverged",),
    ),
    Reason(
        "The orbit has separate solutions",
        "The median of the whole posterior may lie between them, where no orbit fits.",
        "Quote each mode with its weight, from the table under Orbit.",
        phrases=("separate modes",),
    ),
    Reason(
        "Telluric lines are not modelled",
        "If the data still hold them, they lower the S/N and can bias the RV.",
        "Unless they are removed already, calibrate with standard stars or give `--transmission`.",
        phrases=("no transmission was given",),
    ),
    Reason(
        "There are no flux ratios",
        "The standard star did not give a steady flux of one star. The RV does not depend on that.",
        "Calibrate with closed-loop frames of the standard, taken in steady weather.",
        phrases=("no flux ratios",),
    ),
    Reason(
        "The orbit without RVs did not converge",
        "That second fit serves only the curves for astrometry alone, in the orbit's figures.",
        "Do not rely on those curves, or raise `--max-steps`.",
        phrases=(", for the figures: ",),
    ),
    LEFT_OUT,
    OTHER,
)
"""In the order in which they are shown."""

_BY_FLAG = {reason.flag: reason for reason in REASONS}
_BY_PHRASE = {phrase: reason for reason in REASONS for phrase in reason.phrases}


def reason_for(warning: str) -> Reason:
    """The longest phrase in it decides."""
    return _BY_PHRASE.get(max(filter(warning.__contains__, _BY_PHRASE), key=len, default=""), OTHER)


class Doubts:
    """Gathers them by reason. A *place* is the file or the result that something was said of."""

    def __init__(self) -> None:
        self._said: dict[Reason, dict[str, dict[str, None]]] = {}

    def add(self, reason: Reason, place: str = "", said: str = "") -> None:
        self._said.setdefault(reason, {}).setdefault(place, {})[said] = None

    def flag(self, place: str, flags: Iterable[str]) -> None:
        for flag in flags:
            self.add(_BY_FLAG.get(flag, OTHER), place, "" if flag in _BY_FLAG else f"is flagged {flag}")

    def hear(self, warnings: Iterable[str], place: str = "", files: Iterable[str] = ()) -> None:
        """A warning is of that one of ``files`` which it begins with, and else of ``place``."""
        names = {name.partition("::")[0]: name for name in files}
        for warning in warnings:
            file = next((name for name in names if warning.startswith(f"{name}: ")), None)
            said = warning if file is None else warning.removeprefix(f"{file}: ")
            if not said.startswith("failed, and is left out"):  # It is among the failures.
                self.add(reason_for(said), place if file is None else names[file], said)

    def listed(self) -> list[Doubt]:
        doubts = []
        for reason in filter(self._said.__contains__, REASONS):
            cases: dict[str, list[str]] = {}
            for place, texts in self._said[reason].items():
                for said in list(filter(None, texts)) or [""]:
                    cases.setdefault(said, []).extend([place] if place else [])
            doubts.append(
                Doubt(reason.title, reason.meaning, reason.remedy, reason.flag, reason.grave, cases)
            )
        return doubts

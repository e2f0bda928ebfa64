"""Injection trials and contrast curves as ECSV tables (docs/file-formats.md)."""

from pathlib import Path
from typing import Any

from jaxrv.data.recovery import Recovery, Trial
from jaxrv.io.results.tables import write_table

_STATISTICS = ("completeness", "throughput", "rv_bias", "rv_bias_error", "coverage", "unscaled_coverage")


def recovery_summary(recovery: Recovery) -> dict[str, Any]:
    statistics = {name: getattr(recovery, name) for name in _STATISTICS}
    return {"trials": len(recovery.trials), "flux_unit": recovery.flux_unit} | statistics


def _row(trial: Trial) -> dict[str, Any]:
    return {
        "file": trial.file,
        **{f"true_{name}": getattr(trial.injected, name) for name in ("x", "y", "rv", "flux")},
        "detected": trial.detected,
        **vars(trial.found),
        **dict(zip(("rv_low", "rv_high"), trial.interval, strict=True)),
        **dict(zip(("unscaled_rv_low", "unscaled_rv_high"), trial.unscaled_interval, strict=True)),
        "snr_scale": trial.snr_scale,
    }


def write_recovery(recovery: Recovery, folder: Path) -> None:
    """Write ``injections.ecsv`` and ``contrast.ecsv``."""
    meta = {"summary": recovery_summary(recovery), "settings": recovery.settings}
    for kind, listed in ("injections", map(_row, recovery.trials)), ("contrast", map(vars, recovery.limits)):
        rows = [{"index": index} | row for index, row in enumerate(listed)]
        write_table(folder / f"{kind}.ecsv", kind, list(rows[0]), rows, meta)

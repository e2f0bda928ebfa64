"""Inject planets into files and store what comes back: what ``jaxrv inject`` does."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxrv.campaign.folders import check_exists, check_writable
from jaxrv.campaign.model import band_of, read_model
from jaxrv.campaign.progress import progress_bar
from jaxrv.data.cube import Cube
from jaxrv.data.recovery import Recovery
from jaxrv.data.spectrum import Spectrum
from jaxrv.io.read import read_exposure
from jaxrv.io.results.recovery import write_recovery
from jaxrv.search.inject import inject


def inject_files(
    files: Sequence[str],
    out: Path,
    settings: Mapping[str, Any],
    *,
    reading: Mapping[str, Any],
    plots: bool,
    **options: Any,
) -> Recovery:
    """``settings`` describe the model as for ``read_model``, and ``options`` go to ``inject``."""
    for file in files:
        check_exists(file)
    check_writable(out)
    first = read_exposure(files[0], **reading)
    model = read_model(settings, near=band_of(first), reading=reading)

    def exposures() -> Iterator[Cube | Spectrum]:
        with progress_bar(len(files), "Injecting", "file", True) as bar:
            for number, file in enumerate(files):
                yield read_exposure(file, **reading) if number else first
                bar.update()

    recovery = inject(exposures(), model, **options)
    write_recovery(recovery, out)
    if plots:
        from jaxrv.plots.recovery import plot_recovery
        from jaxrv.plots.save import save_figure

        save_figure(plot_recovery(recovery), out / "recovery.png")
    return recovery

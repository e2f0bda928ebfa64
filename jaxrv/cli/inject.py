"""``jaxrv inject``."""

from argparse import Namespace
from typing import Any

from jaxrv.campaign import values
from jaxrv.campaign.options import MODEL, SEARCH, defaults
from jaxrv.cli.barycentric import add_barycentric_flags, barycentric_method
from jaxrv.cli.reading import add_reading_flags, reading_options
from jaxrv.cli.settings import add_flags, given
from jaxrv.cli.shared import Report, add_compute_flags, add_output_flags, start_compute

_PURPOSE = "inject planets and recover them: RV bias, interval coverage and a contrast curve"
_SEARCH = {name: SEARCH[name] for name in ("rv", "threshold")}
_MODEL = {name: option for name, option in MODEL.items() if name != "joint"}


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "inject", help=_PURPOSE, description=_PURPOSE, usage="%(prog)s FILE... --template F [options]"
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="a cube or an extracted spectrum")
    add_output_flags(parser, "jaxrv-injection")
    group = parser.add_argument_group("planets")
    group.add_argument("--trials", type=int, default=20, metavar="N", help="planets a file (default: 20)")
    brightness = group.add_mutually_exclusive_group()
    brightness.add_argument("--snr", type=float, default=15.0, help="their expected S/N (default: 15)")
    brightness.add_argument("--flux", type=float, help="instead: one flux for all, in the maps' unit")
    group.add_argument(
        "--star-spaxel",
        type=float,
        nargs=2,
        metavar=("X", "Y"),
        help="the spaxel from which separations count (default: the brightest)",
    )
    group.add_argument("--seed", type=int, default=0, metavar="N")
    add_flags(parser, "model", _MODEL)
    add_flags(parser, "search", _SEARCH)
    add_barycentric_flags(parser)
    add_reading_flags(parser)
    add_compute_flags(parser)
    parser.set_defaults(run=_run)


def _run(args: Namespace) -> Report:
    from jaxrv.campaign.injection import inject_files
    from jaxrv.io.results.recovery import recovery_summary

    search = defaults(_SEARCH) | given(args, _SEARCH)
    found = inject_files(
        args.files,
        args.out,
        given(args, _MODEL),
        reading=reading_options(args),
        plots=not args.no_plots,
        rv=values.grid_points(search["rv"]),
        threshold=search["threshold"],
        barycentric=barycentric_method(args),
        compute=start_compute(args),
        **{name: getattr(args, name) for name in ("trials", "snr", "flux", "star_spaxel", "seed")},
    )
    lines = [
        f"{len(found.trials)} planets, {found.completeness:.0%} detected; throughput {found.throughput:.2f}"
    ]
    if found.coverage is not None:
        lines.append(f"RV bias {found.rv_bias:+.2f} ± {found.rv_bias_error:.2f} km/s")
        lines.append(
            f"68% intervals cover {found.coverage:.0%}, or {found.unscaled_coverage:.0%} before rescaling"
        )
    fluxes = [limit.flux for limit in found.limits]
    lines.append(
        f"S/N {search['threshold']:g} takes {min(fluxes):.3g} to {max(fluxes):.3g} ({found.flux_unit})"
    )
    lines.append(f"Results are in {args.out}")
    return Report(recovery_summary(found) | {"limits": list(map(vars, found.limits))}, "\n".join(lines))

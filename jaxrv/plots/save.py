"""From a figure to the bytes of its file."""

import warnings
from io import BytesIO
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

# Without a date, the same results give the same files.
_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"dpi": 130, "pil_kwargs": {"compress_level": 1}},
    "pdf": {"dpi": 300, "metadata": {"CreationDate": None}},
    "svg": {"dpi": 300, "metadata": {"Date": None}},
}
# Some journals refuse the default Type 3 fonts. Hinting would take a tenth of the time, and hardly shows.
_STYLE: Any = {"pdf.fonttype": 42, "svg.hashsalt": "jaxrv", "text.hinting": "no_hinting"}


def rendered(figure: Figure, format: str) -> bytes:
    with warnings.catch_warnings(), rc_context(_STYLE), BytesIO() as image:
        # A title may quote a file name in a script that the font lacks; it is then drawn as boxes.
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from", UserWarning)
        warnings.filterwarnings("ignore", r"Matplotlib currently does not support .* natively", UserWarning)
        figure.savefig(image, format=format, **_OPTIONS[format])
        return image.getvalue()


def first_figure() -> Figure:
    """Drawing it loads the fonts, and what else Matplotlib leaves until it is first used."""
    figure = Figure(figsize=(1, 1))
    (axes := figure.subplots()).plot(0, "o", label="-")
    figure.colorbar(axes.imshow([[0, 1]], interpolation="none"))
    axes.legend(loc="center")
    return figure

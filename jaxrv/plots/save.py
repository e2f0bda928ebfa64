"""From a figure to a PNG."""

import warnings
from io import BytesIO

from matplotlib.figure import Figure

_DPI = 130


def as_png(figure: Figure) -> bytes:
    with warnings.catch_warnings(), BytesIO() as image:
        # A title may quote a file name in a script that the font lacks; it is then drawn as boxes.
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from", UserWarning)
        warnings.filterwarnings("ignore", r"Matplotlib currently does not support .* natively", UserWarning)
        figure.savefig(image, format="png", dpi=_DPI, pil_kwargs={"compress_level": 1})
        return image.getvalue()


def first_figure() -> Figure:
    """Drawing anything loads the fonts."""
    figure = Figure(figsize=(1, 1))
    figure.subplots()
    return figure

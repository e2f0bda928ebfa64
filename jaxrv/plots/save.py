"""From a figure to an image."""

import warnings
from io import BytesIO

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

_DPI = 130


def as_png(figure: Figure) -> bytes:
    """Lightly compressed. ``savefig`` would draw a laid-out figure twice."""
    canvas, image = FigureCanvasAgg(figure), BytesIO()
    figure.set_dpi(_DPI)
    with warnings.catch_warnings():
        # A title may quote a file name in a script that the font lacks; it is then drawn as boxes.
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from", UserWarning)
        warnings.filterwarnings("ignore", r"Matplotlib currently does not support .* natively", UserWarning)
        canvas.draw()
    imsave(image, canvas.buffer_rgba(), format="png", dpi=_DPI, pil_kwargs={"compress_level": 2})
    return image.getvalue()


def first_figure() -> Figure:
    """Drawing anything loads the fonts."""
    figure = Figure(figsize=(1, 1))
    figure.subplots()
    return figure

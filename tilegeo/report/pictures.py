"""Matplotlib's figures and coloured grids as pictures that a page can hold."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

_DOTS_PER_INCH = 100
"""At this resolution a pair of maps fills the page's width."""


@dataclass(frozen=True)
class Picture:
    description: str
    """For those who cannot see it."""
    png: str
    """In base 64."""


def picture_of(figure: Figure, description: str) -> Picture:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=_DOTS_PER_INCH)
    return Picture(description, base64.b64encode(file.getvalue()).decode())


def png_of(shades: np.ndarray, palette: np.ndarray, darkness: np.ndarray | None = None) -> str:
    """A PNG file in base 64, from the bytes of a grid whose rows run from south to north.

    Each names an RGBA colour of the `palette`. Without `darkness`, the file holds just these bytes,
    which takes a third of the room.
    """
    if darkness is None:
        image = Image.fromarray(shades[::-1])
        image.putpalette(palette.tobytes(), "RGBA")
    else:
        pixels = palette[shades]
        pixels[..., :3] = pixels[..., :3] * (1 - darkness[..., None])
        image = Image.fromarray(pixels[::-1])
    file = io.BytesIO()
    image.save(file, format="png")
    return base64.b64encode(file.getvalue()).decode()

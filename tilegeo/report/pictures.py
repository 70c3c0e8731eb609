"""Matplotlib's figures and coloured grids as pictures that a page can hold."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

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


def png_of(pixels: np.ndarray) -> str:
    """A PNG file in base 64, from RGBA colours whose rows run from south to north."""
    file = io.BytesIO()
    imsave(file, pixels, format="png", origin="lower")
    return base64.b64encode(file.getvalue()).decode()

"""The page's colours, ticks and PNG files.

Matplotlib takes longer to load and to draw than a small job to solve.
"""

import base64
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from tilegeo.numerics.arrays import Floats

COLOURS = {
    "value": "440154 481c6e 453581 3d4d8a 34618d 2b748e 24878e 1f998a 25ac82 40bd72 67cc5c 98d83e cde11d fde725",
    "error": "fcfdbf fdda9c feb67c fc9065 f66c5c e34e65 c53c74 a6317d 862781 671b80 491078 271258 0d0a29 000004",
    "signed": "053061 2065ab 4393c3 90c4dd d1e5f0 f7f6f6 fddbc7 f3a481 d6604d b1182b 67001f",
}
"""Even samples of viridis and magma (Smith and van der Walt), and of Brewer's RdBu."""
_QUICK_PNG = 3
"""A level of compression below the usual one, since a run waits for its report."""
_DOT_PIXELS = 2
"""Of a picture of dots, along one pixel of the page, so that it is sharp on fine screens."""


@dataclass(frozen=True)
class Scale:
    colours: str
    """`value`, `error` or `signed`."""
    low: float
    high: float

    @property
    def stops(self) -> list[str]:
        return [f"#{colour}" for colour in COLOURS[self.colours].split()]

    def pixels(self, values: Floats) -> np.ndarray:
        """Red, green, blue and opacity, from 0 to 255, along a last axis.

        Missing values are clear.
        """
        stops = np.array([channels_of(stop) for stop in self.stops])
        ramp = np.array(
            [np.interp(np.arange(256), np.linspace(0, 255, len(stops)), one) for one in stops.T]
        ).T
        share = np.nan_to_num((values - self.low) / (self.high - self.low or 1.0)).clip(0, 1)
        return (
            ramp.round().astype(np.uint8)[(255 * share).round().astype(int)]
            * np.isfinite(values)[..., None]
        )


def channels_of(colour: str) -> np.ndarray:
    """Of an opaque colour like #1f77b4."""
    return np.frombuffer(bytes.fromhex(f"{colour[1:]}ff"), np.uint8)


def round_values(low: float, high: float, most: int, least_step: float = 0.0) -> Floats:
    """For ticks: the multiples of 1, 2 or 5 times a power of ten, in at most so many steps from
    `low` to `high`.
    """
    rough = max((high - low) / most, least_step)
    if not rough > 0:
        return np.array([low])
    steps = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(rough))
    step = steps[steps >= rough * (1 - 1e-9)][0]
    # Not -0.
    return step * np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) + 0.0


def png_of(pixels: np.ndarray) -> str:
    """A PNG file in base 64, from colours whose rows run from the top."""
    Image.fromarray(np.ascontiguousarray(pixels)).save(
        buffer := io.BytesIO(), "png", compress_level=_QUICK_PNG
    )
    return base64.b64encode(buffer.getvalue()).decode()


def png_of_dots(
    size: tuple[int, int], x: Floats, y: Floats, colours: np.ndarray, diameters: Floats | float
) -> str:
    """Later dots cover earlier ones.

    All lengths are in the page's pixels, from the upper left corner.
    """
    width, height = _DOT_PIXELS * np.array(size)
    radii = np.broadcast_to(_DOT_PIXELS * np.asarray(diameters) / 2, x.shape)[:, None]
    reach = int(np.ceil(radii.max(initial=0)))
    down, across = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    rows, columns = (
        np.floor(_DOT_PIXELS * middle).astype(int)[:, None] + by
        for middle, by in ((y, down), (x, across))
    )
    covered = (
        (np.hypot(down, across) <= radii)
        & (rows >= 0)
        & (rows < height)
        & (columns >= 0)
        & (columns < width)
    )
    pixels = np.zeros((height, width, 4), np.uint8)
    pixels[rows[covered], columns[covered]] = colours[np.nonzero(covered)[0]]
    return png_of(pixels)

"""Ground tracks of exact-repeat orbits."""

from dataclasses import dataclass

import numpy as np

from tilegeo.arrays import Floats, Integers

SECONDS_PER_DAY = 86_400.0


@dataclass(frozen=True)
class Orbit:
    """A circular orbit that repeats after `revolutions`, while the Earth turns `nodal_days` times under its plane."""

    inclination: float
    """Degrees."""
    revolutions: int
    nodal_days: int
    repeat_days: float

    def ground_track(self, seconds: Floats, node: float = 0.0) -> tuple[Floats, Floats, Integers]:
        """Longitude, latitude (degrees) and pass number, `seconds` after crossing the equator northward at `node`."""
        cycles = seconds / (self.repeat_days * SECONDS_PER_DAY)
        angle, inclination = 2 * np.pi * self.revolutions * cycles, np.radians(self.inclination)
        latitude = np.degrees(np.arcsin(np.sin(inclination) * np.sin(angle)))
        in_plane = np.degrees(np.arctan2(np.cos(inclination) * np.sin(angle), np.cos(angle)))
        longitude = (node + in_plane - 360 * self.nodal_days * cycles + 180) % 360 - 180
        return longitude, latitude, np.floor(angle / np.pi + 0.5).astype(int) + 1


ERS = Orbit(98.54, 501, 35, 35.0)

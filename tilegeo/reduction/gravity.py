"""From gravity as a file has it to the anomaly or disturbance that is solved for."""

import numpy as np
import pandas as pd

from tilegeo.field.conventions import gravity_above_normal, gravity_corrections
from tilegeo.field.quantities import GRAVITY
from tilegeo.field.terrain import plate_gradient
from tilegeo.numerics.arrays import Floats
from tilegeo.workflow.entries import Source


def as_signal(source: Source, table: pd.DataFrame, ellipsoid: str) -> Floats:
    """The values, with the corrections that the workflow asks for. Only gravity changes."""
    value, latitude, height = np.nan_to_num(table[["value", "latitude", "height"]].to_numpy().T)
    if source.signal not in GRAVITY:
        return value
    if source.quantity == "gravity":
        value = gravity_above_normal(value, latitude, height, ellipsoid, source.atmosphere)
    plate = plate_gradient(source.bouguer_density or 0.0) * height
    return value + plate + gravity_corrections(source.corrections, latitude, height, ellipsoid)

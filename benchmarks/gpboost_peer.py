"""GPBoost's side of `commands parana`: python -m benchmarks.gpboost_peer FOLDER

An exponential covariance under Vecchia's approximation with 20 neighbours, and the height as a
covariate. It is fitted, and predicts with variances.
"""

import sys
from pathlib import Path

import gpboost
import numpy as np
import pandas as pd


def places_and_covariates(table):
    kilometres = 111.2 * table[["longitude", "latitude"]].to_numpy() * [np.cos(np.radians(24.5)), 1]
    return kilometres, np.column_stack([np.ones(len(table)), table["height"]])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    known, wanted = (pd.read_csv(folder / f"peer_{name}.csv") for name in ("known", "wanted"))
    places, covariates = places_and_covariates(known)
    model = gpboost.GPModel(
        gp_coords=places, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(known["value"].to_numpy(), covariates)
    places, covariates = places_and_covariates(wanted)
    found = model.predict(gp_coords_pred=places, X_pred=covariates, predict_var=True)
    np.savez(folder / "peer.npz", value=found["mu"], variance=found["var"])

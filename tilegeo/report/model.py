"""The model that the cells used, as tables for the report."""

import pandas as pd


def term_summary(terms: pd.DataFrame) -> pd.DataFrame:
    """Each parameter of the store's table `model_terms`, over the cells."""
    groups = terms.groupby(["term", "parameter"], sort=False)
    values = groups["value"].agg(median="median", least="min", most="max", cells="size")
    return groups[["unit", "prior"]].first().join(values).reset_index()


def group_summary(groups: pd.DataFrame) -> pd.DataFrame:
    """The errors of the store's table `model_groups`, as medians for each data set."""
    columns = [
        "noise_factor",
        "correlated_sigma",
        "correlation_length",
        "bias_sigma",
        "drift_sigma",
    ]
    data = groups["group"].astype(str).str.replace("/.*", "", regex=True).rename("data")
    by_set = groups.groupby([data, "kind"])
    return by_set[columns].median().assign(groups=by_set["group"].nunique()).reset_index()

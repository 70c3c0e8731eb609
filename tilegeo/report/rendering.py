"""From a template and its values to a page in which all of the user's text stays text."""

from typing import Any

import jinja2
import numpy as np
import pandas as pd

MOST_ROWS = 200
"""Of a table on a page."""


def rendered(template: str, content: dict[str, Any]) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("tilegeo.report", ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"shown": _shown, "text_columns": _text_columns}
    templates.globals["most_rows"] = MOST_ROWS
    return templates.get_template(template).render(content)


def _shown(value: Any) -> str:
    """Four significant digits, but no exponent for large numbers."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(float(value)) >= 1e4 else f"{value:.4g}"


def _text_columns(table: pd.DataFrame) -> list[str]:
    """These are set flush left, with their headers. Numbers that were put into text are not."""
    return [
        str(name)
        for name, column in table.head(MOST_ROWS).items()
        if any(isinstance(one, str) and one.lstrip("+-")[:1] not in "0123456789" for one in column)
    ]

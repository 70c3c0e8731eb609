"""Sentences and tables as a terminal or a notebook shows them."""

from html import escape
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_STYLE: dict[str, Any] = {"na_rep": "", "max_rows": 40, "float_format": "{:.4g}".format}


def as_text(*parts: "str | pd.DataFrame") -> str:
    return "\n\n".join(
        part if isinstance(part, str) else part.to_string(index=bool(part.index.name), **_STYLE)
        for part in parts
    )


def as_html(*parts: "str | pd.DataFrame") -> str:
    return "\n".join(
        f"<p>{escape(part)}</p>"
        if isinstance(part, str)
        else part.to_html(index=bool(part.index.name), border=0, **_STYLE)
        for part in parts
    )


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"

"""Writing the page of a store, a comparison, a validation or a fit to benchmarks."""

from os import PathLike, fspath

import xarray as xr

from tilegeo.checks.validation import Validation
from tilegeo.errors import InputError, without_credentials
from tilegeo.formats.writing import new_file
from tilegeo.heights.result import Heights
from tilegeo.report.findings import comparison_page, heights_page, validation_page
from tilegeo.report.page import store_page
from tilegeo.store import result as store


def write_report(
    path: str | PathLike[str] | xr.Dataset | Validation | Heights,
    out: str | PathLike[str] | None = None,
    *,
    overwrite: bool = False,
) -> str:
    """Write the report of a store, by default as report.html in it, and return where it is.

    What `run`, `compare`, `validate` or `orthometric_heights` returns may stand for the `path`.
    The last three need `out`.
    """
    url = "" if isinstance(path, Validation | Heights) else store.store_of(path)
    is_comparison = isinstance(path, xr.Dataset) and "wavelength" in path.dims
    if is_comparison:
        url = ""
    elif isinstance(path, xr.Dataset) and not url:
        raise InputError("This Dataset is no store's and no comparison. Give the store's path.")
    if out is None and not url:
        raise InputError('Name the page to write, such as "page.html".')
    target = f"{url}/{store.REPORT}" if out is None else fspath(out)
    attributes = store.open_result(url).attrs if url else getattr(path, "attrs", {})
    store.protect_inputs(url, attributes, target)
    with new_file(target, overwrite or out is None) as file:
        file.write_text(store_page(url) if url else _page_of(path), encoding="utf-8")
    return without_credentials(target)


def _page_of(found: object) -> str:
    if isinstance(found, Validation):
        return validation_page(found)
    if isinstance(found, Heights):
        return heights_page(found)
    assert isinstance(found, xr.Dataset)
    return comparison_page(found)

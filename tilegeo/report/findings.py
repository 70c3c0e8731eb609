"""The pages of a comparison, a validation and a fit to benchmarks. All have one template."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from tilegeo.checks.rivals import rms
from tilegeo.checks.validation import Validation
from tilegeo.comparison.difference import octaves_of, summary_of
from tilegeo.heights.result import Heights
from tilegeo.heights.telling import by_baseline
from tilegeo.report import grids
from tilegeo.report.maps import MOST_NODES, dots_figure, signed_figure
from tilegeo.report.pictures import Picture, picture_of
from tilegeo.report.rendering import rendered

_CORRECTOR_NODES = 150
"""Along a side of a map."""
_MOST_DOTS = 20_000
_CLASSES = 6
"""Of the distance from the data, each with the same number of points."""
_WORST = 30


class Section(NamedTuple):
    title: str
    text: str
    pictures: Sequence[Picture] = ()
    table: pd.DataFrame | None = None


def _page(title: str, verdicts: list[str], notes: list[str], sections: list[Section]) -> str:
    content = {"title": title, "verdicts": verdicts, "notes": notes, "sections": sections}
    return rendered("findings.html", content)


def _curves(curves: dict[str, pd.Series], along: str, up: str) -> Figure:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.add_subplot()
    lines = [axes.semilogx(curve.index, curve, marker=".")[0] for curve in curves.values()]
    axes.set(xlabel=along, ylabel=up, ylim=(0, None))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.grid(alpha=0.3)
    for text in axes.legend(lines, curves, fontsize="small").get_texts():
        text.set_parse_math(False)
    return figure


def comparison_page(difference: xr.Dataset) -> str:
    summary = summary_of(difference)
    summary["unit"] = summary["unit"].map(grids.unit_shown)
    shown = grids.thinned(difference, MOST_NODES)
    maps = []
    spectra = []
    for name, unit in zip(summary["quantity"], summary["unit"], strict=True):
        grid = shown[name]
        title = grid.attrs["long_name"]
        # A datum's offset would else hide all the rest.
        varying = grid - grid.attrs["mean"]
        titled = {f"{title}, less its mean of {grid.attrs['mean']:.3g} {unit}": varying}
        if f"{name}_sigma" in shown:
            titled["the same over the joint sigma"] = varying / shown[f"{name}_sigma"]
        maps.append(picture_of(signed_figure(titled), f"Maps of the {title}"))
        octaves = difference[f"{name}_by_wavelength"].to_series()
        octaves.index *= np.sqrt(2)
        figure = _curves({title: octaves}, "wavelength (km)", f"rms in each octave ({unit})")
        spectra.append(picture_of(figure, f"The {title} by wavelength"))
    sections = [
        Section(
            "Statistics",
            "Each node counts by its area. The joint sigma takes the two errors as independent. So "
            "the difference over it is near 1 for independent data, and less for shared ones.",
            table=summary,
        ),
        Section("Maps", "The first date is shown." * ("time" in difference.dims), maps),
        Section(
            "By wavelength",
            "Long waves point to the global model or to offsets in the data, and short ones to the "
            "terrain or to single stations.",
            spectra,
            octaves_of(difference),
        ),
    ]
    about = difference.attrs
    if "benchmark_misfit" in difference:
        misfit = difference["benchmark_misfit"]
        a, b = 100 * (misfit - misfit.mean("benchmark")).to_numpy()
        places = {axis: misfit[f"benchmark_{axis}"] for axis in ("longitude", "latitude")}
        table = pd.DataFrame(places | {"a": a, "b": b})
        titles = {side: f"{about[side]} (cm)" for side in "ab"}
        figure = dots_figure(grids.box_of(difference), table, titles, alike=True)
        picture = picture_of(figure, "Maps of the misfits at the benchmarks")
        sections.append(Section("Benchmarks", "h − H less each side, less the mean.", [picture]))
    return _page(
        about["title"], about["verdict"].splitlines(), about["notes"].splitlines(), sections
    )


def validation_page(found: Validation) -> str:
    maps = []
    curves = []
    for data, rows in found.points.groupby("data", sort=False):
        unit = found.units[str(data)]
        by_distance = {}
        for workflow, own in rows.groupby("workflow", sort=False):
            titles = {
                "misfit": f"{data}: misfit of {workflow} ({unit})",
                "misfit_of_reference": f"that of its reference model alone ({unit})",
            }
            shown = own[:: 1 + len(own) // _MOST_DOTS]
            figure = dots_figure(grids.box_around(rows), shown, titles, alike=True)
            maps.append(picture_of(figure, f"Maps of the misfits of {data}"))
            classes = own.groupby(np.ceil(_CLASSES * own["distance"].rank(pct=True)))
            distance = classes["distance"].median()
            for column, label in (("misfit", "misfit"), ("misfit_sigma", "its sigma")):
                by_distance[f"{workflow}: {label}"] = classes[column].agg(rms).set_axis(distance)
        figure = _curves(by_distance, "distance from the nearest data (km)", f"rms ({unit})")
        curves.append(picture_of(figure, f"The misfit of {data} by the distance from the data"))
    worst = found.points.assign(ratio=found.points["misfit"] / found.points["misfit_sigma"])
    worst = worst.sort_values("ratio", key=abs, ascending=False).head(_WORST)
    columns = ["workflow", "data", "file", "line", "observed", "predicted", "ratio"]
    sections = [
        Section(
            "Statistics",
            "Observed less predicted, at rows that the run did not have. Error over sigma should "
            "be near 1. The reference model may hold these very data, which flatters it.",
            table=found.summary,
        ),
        Section("Maps", "Each pair has one colour scale.", maps),
        Section("By distance", "The misfit should follow its sigma.", curves),
        Section("The worst", "The ratio is the misfit over its sigma.", table=worst[columns]),
    ]
    return _page("Data left out", found.verdicts, found.notes, sections)


def heights_page(found: Heights) -> str:
    marks = found.benchmarks
    box = grids.box_around(marks)
    sections = []
    axes = {
        "latitude": np.linspace(box.south, box.north, _CORRECTOR_NODES),
        "longitude": np.linspace(box.west, box.east, _CORRECTOR_NODES),
    }
    correction = found.correction(*np.meshgrid(axes["longitude"], axes["latitude"]))
    if correction is not None:
        mean = correction.mean()
        title = f"what the fit adds to the geoid, less its mean of {mean:.3f} m (cm)"
        figure = signed_figure({title: xr.DataArray(100 * (correction - mean), axes)})
        longitude = grids.in_range_of(box, marks["longitude"])
        figure.axes[0].plot(longitude, marks["latitude"], "k.", markersize=3)
        text = "The datum's bias and tilt, and what the geoid lacks. The dots are the benchmarks."
        sections.append(
            Section("The corrector", text, [picture_of(figure, "Map of the corrector")])
        )

    dots = marks.assign(
        centimetres=100 * marks["residual"], ratio=marks["residual"] / marks["sigma"]
    )
    titles = {"centimetres": "Residual (cm)", "ratio": "Residual over its sigma"}
    worst = dots.sort_values("ratio", key=abs, ascending=False).reset_index(names="line")
    places = {name: worst[name].map("{:.5f}".format) for name in ("longitude", "latitude")}
    columns = ["name", "line", "longitude", "latitude", "residual", "sigma", "ratio", "suspect"]
    sections.append(
        Section(
            "Residuals",
            "Each levelled height less that from the other benchmarks. The table is in metres, "
            "with the worst first.",
            [picture_of(dots_figure(box, dots, titles), "Maps of the residuals")],
            worst.assign(**places).filter(columns),
        )
    )
    if len(baselines := by_baseline(marks)):
        errors = baselines.set_index("mean_length_(km)").filter(like="(cm)")
        curves = {str(name)[:-5].replace("_", " "): column for name, column in errors.items()}
        figure = _curves(curves, "length of the baseline (km)", "rms error (cm)")
        sections.append(
            Section(
                "Error against the baseline's length",
                "The error of a height difference between two benchmarks, with their own errors. "
                "For the fit, each was left out in turn.",
                [picture_of(figure, "The error against the baseline's length")],
                baselines,
            )
        )
    figures = pd.DataFrame(found.statistics.items(), columns=["figure", "value"])
    sections.append(Section("Figures", "In metres; tilts are per 100 km.", table=figures))
    return _page("Heights from GNSS", found.summary, found.notes, sections)

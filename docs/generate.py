"""Write the reference pages and the gallery from the code: python -m docs.generate"""

import inspect
import json
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

import tilegeo
from tilegeo.field.quantities import QUANTITIES
from tilegeo.workflow.schema import Workflow

GROUPS = {
    "Workflows": (
        "starter_workflow plan Plan run status Status kubernetes_manifests simulate "
        "compare_with_truth"
    ),
    "Results": "compare validate Validation export write_report plot_map plot_coverage plot_cell",
    "Reading": "read_table read_grid read_dem read_icgem combine_models",
    "Remove and restore": "ReferenceField ResidualTerrain",
    "Collocation": "Observations Spectrum fit_spectrum covariance_table estimate_sigma Collocation "
    "Model read_model cell_observations",
    "Grids": "GridInput combine_grids noise_spectrum",
    "Heights": "orthometric_heights Heights",
    "Altimetry": (
        "SeaSurface split_passes stack_cycles second_order_variogram fit_track TrackFit "
        "fit_tracks plot_tracks"
    ),
    "Resolution": (
        "Orbit ground_tracks loess_weights transfer_function relative_bias noise_variance "
        "SignalScales resolution bias_map zonal_transfer plot_resolution"
    ),
    "Errors": "TilegeoError InputError SolverError StoreError ClusterError",
}
MEMBERS = {
    "Observations": "of concatenate with_error_covariance",
    "Spectrum": "tscherning_rapp",
    "ReferenceField": "evaluate at",
    "ResidualTerrain": "evaluate at",
    "Collocation": "fit predict error_covariance leave_one_out weights parameters details",
    "Heights": "grid",
}
GALLERY = ["land_geoid", "coast", "sea_level"]
HEADING = "<!-- Written by `python -m docs.generate`. Edit the code, not this page. -->\n"


def choices(annotation):
    return (
        list(get_args(annotation))
        if get_origin(annotation) is Literal
        else [one for inner in get_args(annotation) for one in choices(inner)]
    )


def workflow_page():
    text = (
        f"{HEADING}# Workflow reference\n\nA workflow is a TOML file. "
        "It needs `[region]`, `[[data]]` and `[output]`. "
    )
    text += 'Angles are degrees, or text such as `"2m"` (arc minutes) and `"30s"`.\n'
    for name, field in Workflow.model_fields.items():
        section = next(
            one
            for one in (field.annotation, *get_args(field.annotation))
            if inspect.isclass(one) and issubclass(one, BaseModel)
        )
        title = f"[[{name}]]" if get_origin(field.annotation) is list else f"[{name}]"
        text += (
            f"\n## `{title}`\n\n{inspect.getdoc(section)}\n\n"
            "| Key | Default | Meaning |\n|---|---|---|\n"
        )
        for key, option in section.model_fields.items():
            if name == "points" and key != "sigma":
                continue
            default = (
                "required"
                if option.is_required() and key != "name"
                else ""
                if option.default is None or key == "name"
                else f"`{json.dumps(option.default)}`"
            )
            listed = (
                ""
                if key.startswith("quantit")
                or all(f'"{one}"' in option.description for one in choices(option.annotation))
                else ", ".join(f'`"{one}"`' for one in choices(option.annotation))
            )
            text += (
                f"| `{key}` | {default} | "
                f"{option.description}{f' Of: {listed}.' if listed else ''} |\n"
            )
    text += "\n## Quantities\n\n| Name | Meaning | Unit |\n|---|---|---|\n"
    text += "".join(f"| `{one.name}` | {one.long_name} | {one.unit} |\n" for one in QUANTITIES)
    return text + (
        "| `gravity` | observed gravity; input only | mGal |\n"
        "| `sea_surface_slope` | along an altimeter's track; input only | as its header says |\n"
    )


def entry(name, thing, level):
    signature = ""
    if callable(thing) and not (
        inspect.isclass(thing)
        and (
            issubclass(thing, Exception)
            or name
            in ("Observations", "Plan", "Status", "Heights", "TrackFit", "Model", "Validation")
        )
    ):
        parameters = [
            one.replace(annotation=one.empty)
            for one in inspect.signature(thing).parameters.values()
            if one.name != "self"
        ]
        signature = re.sub(
            r"array\(.*?\)", "…", str(inspect.Signature(parameters)), flags=re.DOTALL
        )
    fields = [
        f"`{one}`"
        for one in getattr(thing, "__dataclass_fields__", ())
        if not signature and name not in ("Observations", "Model") and one[0] != "_"
    ]
    return f"\n{level} `{name}{signature}`\n\n{inspect.getdoc(thing)}\n" + (
        f"\nFields: {', '.join(fields)}.\n" if fields else ""
    )


def api_page():
    text = (
        f"{HEADING}# Python API\n\n"
        "These names of `tilegeo` are its public interface; its subpackages are not. "
    )
    text += "Coordinates are longitude, latitude (degrees) and height (metres), in that order. "
    text += "[python.md](python.md) has examples.\n"
    for title, names in GROUPS.items():
        text += f"\n## {title}\n"
        for name in names.split():
            text += entry(name, owner := getattr(tilegeo, name), "###")
            text += "".join(
                entry(f"{name}.{member}", getattr(owner, member), "####")
                for member in MEMBERS.get(name, "").split()
            )
    return text


def gallery_page():
    text = f"{HEADING}# Gallery\n\nEach script runs as it is, in under a minute.\n"
    for name in GALLERY:
        script = (Path(__file__).parent / f"gallery/{name}.py").read_text(encoding="utf-8")
        _, about, code = script.split('"""', 2)
        title = about.partition("\n")[0]
        text += f"\n## {about}\n![{title}](gallery/{name}.jpg)\n\n```py\n{code.lstrip()}```\n"
    return text


PAGES = {"workflow.md": workflow_page, "api.md": api_page, "gallery.md": gallery_page}

if __name__ == "__main__":
    for page, content in PAGES.items():
        (Path(__file__).parent / page).write_text(content(), encoding="utf-8")

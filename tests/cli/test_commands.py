import os
import subprocess
import sys

import pytest
import xarray as xr

import tilegeo

WORKFLOW = """[region]
bounds = [10, 12, 40, 42]
spacing = "15m"

[[data]]
path = "gravity.csv"
quantity = "gravity_anomaly"
sigma = 2

[output]
path = "result.zarr"
"""


def command(*arguments, cwd=None):
    return subprocess.run(
        [sys.executable, "-m", "tilegeo", *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
    )


def test_simulate_plan_run_and_map(tmp_path):
    options = ["--bounds", 8, 12, 38, 41, "--observations", 800, "--max-degree", 360]
    assert command("simulate", tmp_path / "loop", *options).returncode == 0
    assert "2 cells" in command("plan", "loop/workflow.toml", cwd=tmp_path).stdout
    done = command("run", "loop/workflow.toml", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Solving cells: 2/2" in done.stderr
    result, truth = (
        xr.open_zarr(tmp_path / "loop/result.zarr"),
        xr.load_dataset(tmp_path / "loop/truth.nc"),
    )
    assert tilegeo.compare_with_truth(result, truth).loc["height_anomaly", "true_error"] < 0.1
    assert sum(bool(axes.get_title()) for axes in tilegeo.plot_map(result, truth=truth).axes) == 4


def test_bad_row_gives_one_message_and_no_traceback(tmp_path):
    (tmp_path / "w.toml").write_text(WORKFLOW)
    (tmp_path / "gravity.csv").write_text("lon,lat,value\n11,41,3\n11,41.5,980123\n")
    done = command("run", tmp_path / "w.toml")
    assert done.returncode == 1
    assert "gravity.csv, line 3" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("spacing", "spcing", r"line 3: region\.spcing: unknown key\. Did you mean `spacing`"),
        ('"15m"', '"7 km"', "line 3.*not an angle"),
        ('"15m"', "0.3", "whole numbers"),
        ("40, 42", "42, 40", "line 2.*south below north"),
        ("sigma = 2", "sigma = -2", r"line 8: data\.sigma: should be greater than 0"),
        ('"gravity_anomaly"', '"anomaly"', "line 7.*gravity_anomaly"),
        ("[[data]]", "[data]", "double brackets"),
        ('path = "result.zarr"', "", r"output\.path: is missing"),
        ("sigma = 2", "sigma 2", "not valid TOML.*line 8"),
        ("gravity.csv", "absent.csv", r"absent\.csv: no such file"),
    ],
)
def test_bad_workflow_names_line_key_and_remedy(tmp_path, old, new, message):
    (tmp_path / "w.toml").write_text(WORKFLOW.replace(old, new))
    with pytest.raises(tilegeo.InputError, match=message):
        tilegeo.plan(tmp_path / "w.toml")


def test_command_line_loads_without_the_numerical_stack():
    code = "import sys, tilegeo.cli; sys.exit(bool({'numpy', 'dask', 'numba'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_help_is_written_where_the_code_page_lacks_its_signs():
    """As when Windows redirects it."""
    arguments = [sys.executable, "-m", "tilegeo", "heights", "--help"]
    done = subprocess.run(
        arguments, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert "h − H" in done.stdout.decode(), done.stderr

"""The manual's examples run, its site builds, and a notebook shows what it should."""

import json
import runpy
import shlex
import subprocess

import matplotlib.image
import pytest
from jupyter_client.manager import run_kernel

import tilegeo
from docs.generate import GALLERY
from tests.processes import BIN
from tests.test_docs import PAGES, ROOT, blocks


def test_tutorial_runs(tmp_path):
    lines = [
        line for block in blocks(ROOT / "docs/tutorial.md", "sh") for line in block.splitlines()
    ]
    for program, *arguments in map(shlex.split, lines):
        done = subprocess.run(
            [BIN / program, *arguments], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
    assert tilegeo.read_grid(tmp_path / "geoid.tif").notnull().all()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("name", GALLERY)
def test_gallery_script_draws_its_picture(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / f"docs/gallery/{name}.py"))
    drawn, kept = (
        matplotlib.image.imread(one / f"{name}.jpg") for one in (tmp_path, ROOT / "docs/gallery")
    )
    assert drawn.shape == kept.shape
    assert abs(drawn.astype(float) - kept).mean() < 10, "run the script, and keep its new picture"


def test_site_builds_with_sound_links_and_finds_a_word(tmp_path):
    build = [BIN / "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    index = json.loads((tmp_path / "search/search_index.json").read_text(encoding="utf-8"))
    assert "ocean.html#drifters" in [
        one["location"] for one in index["docs"] if "inertial" in one["text"]
    ]


def test_kernel_shows_a_plan_the_progress_and_a_model(tmp_path):
    cells = [
        "import tilegeo\nfrom tests import small\n"
        "table = small.gravity(100).drop(columns='quantity')\n"
        "job = {'region': {'bounds': [10, 11, 40, 41], 'spacing': 0.25},\n"
        "    'data': [{'path': table, 'quantity': 'gravity_anomaly'}]}\n"
        "tilegeo.plan(job)",
        "tilegeo.read_model(tilegeo.run(job))",
    ]
    shown = []
    with run_kernel(kernel_name="python3") as kernel:
        for cell in cells:
            reply = kernel.execute_interactive(cell, output_hook=shown.append, timeout=300)
            assert reply["content"]["status"] == "ok", reply["content"]

    def pages(kind):
        return [one["content"]["data"]["text/html"] for one in shown if one["msg_type"] == kind]

    plan, model = pages("execute_result")
    assert "<table" in plan
    assert "<table" in model
    assert any(
        "<progress" in one and "Solving cells: 1/1" in one for one in pages("update_display_data")
    )

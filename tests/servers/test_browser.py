"""What Chromium makes of the pages."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import tilegeo
from tests import small, toy_earth
from tilegeo.store.result import open_table


def probed(report, folder, script):
    """What a `script` returns. It runs in a frame around the page, and knows that as `page`."""
    browser = shutil.which("chromium")
    assert browser, "Chromium is missing; `make test-servers` installs it"
    (folder / "probe.html").write_text(
        f"<script>function probe(page) {{ {script} }}</script>"
        '<iframe src="report.html" width="1200" height="900" '
        'onload="document.title = JSON.stringify(probe(this.contentDocument))"></iframe>'
    )
    shutil.copy(report, folder / "report.html")
    quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    quiet += " --disable-component-update --disable-sync"
    if os.geteuid() == 0:  # Chromium does not start its sandbox as root
        quiet += " --no-sandbox"
    options = [
        *quiet.split(),
        "--allow-file-access-from-files",
        f"--user-data-dir={folder / 'profile'}",
        "--dump-dom",
    ]
    page = subprocess.run(
        [browser, *options, (folder / "probe.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    return json.loads(html.unescape(re.search("<title>(.*?)</title>", page)[1]))


LOOK_AT_ALL = """page.querySelectorAll('details').forEach(one => one.open = true);
    const edge = cell => {
        const text = page.createRange();
        text.selectNodeContents(cell);
        const {left, right} = text.getBoundingClientRect();
        return page.defaultView.getComputedStyle(cell).textAlign == 'right' ? right : left;
    };
    const headers = [...page.querySelectorAll('table')].filter(one => one.rows.length > 1)
        .flatMap(one => [...one.rows[0].querySelectorAll('th')]
            .map(head => [head, one.rows[1].cells[head.cellIndex]]))
        .filter(pair => pair.every(cell => cell.innerText));
    return {pictures: [...page.images].map(one => one.naturalWidth > 100),
        scripts: page.querySelectorAll('[onerror]').length,
        has_text: page.body.innerText.includes('=1+<img'),
        has_headers: headers.length > 3,
        askew: headers.filter(([head, cell]) => Math.abs(edge(head) - edge(cell)) > 1)
            .map(([head]) => head.innerText)};"""


def assert_sound(page, folder, pictures):
    """Each picture shows, each header stands over its values, and the user's text is text."""
    wanted = {"scripts": 0, "has_text": True, "has_headers": True, "askew": []}
    assert probed(page, folder, LOOK_AT_ALL) == wanted | {"pictures": [True] * pictures}


def test_report_in_a_browser(store, tmp_path):
    assert_sound(store / "report.html", tmp_path, 10)


@pytest.fixture
def marks(store, tmp_path):
    table = toy_earth.scattered((10, 12, 40, 42), 40, margin=0)
    geoid = xr.open_zarr(store)["geoid"].interp(table.to_xarray()).to_numpy()
    noise = np.random.default_rng(0).normal(0, 0.02, 40)
    table.assign(name=small.HOSTILE, h=100 + noise, H=100 - geoid).to_csv(
        tmp_path / "marks.csv", index=False
    )
    return tmp_path / "marks.csv"


def test_page_of_a_comparison(store, marks, tmp_path):
    tilegeo.export(store, other := tmp_path / f"{small.HOSTILE}.isg")
    found = tilegeo.compare(store, other, benchmarks=marks)
    assert_sound(tilegeo.write_report(found, tmp_path / "page.html"), tmp_path, 3)


def test_page_of_a_validation(tmp_path):
    job = small.workflow(tmp_path, stations=small.QUICK)
    Path(job["data"][0]["path"]).rename(path := tmp_path / f"{small.HOSTILE}.csv")
    job["data"][0] |= {"path": path, "name": "stations"}
    found = tilegeo.validate(job, folds=1)
    assert_sound(tilegeo.write_report(found, tmp_path / "page.html"), tmp_path, 2)


def test_page_of_a_fit_to_benchmarks(store, marks, tmp_path):
    found = tilegeo.orthometric_heights(marks, geoid=store)
    assert_sound(tilegeo.write_report(found, tmp_path / "page.html"), tmp_path, 3)


FIND_THE_WORST = """const map = page.getElementById('explorer');
    const dot = [...map.querySelectorAll('.outlier')].at(-1);
    map.scrollIntoView();
    const middle = (box = dot.getBoundingClientRect()) =>
        [box.x + box.width / 2, box.y + box.height / 2];
    const width = map.viewBox.baseVal.width, [clientX, clientY] = middle();
    for (let turn = 0; turn < 10; turn++)
        map.dispatchEvent(new WheelEvent('wheel', {deltaY: -1, clientX, clientY}));
    page.elementFromPoint(...middle()).dispatchEvent(new MouseEvent('click', {bubbles: true}));
    const layer = page.getElementById('layer');
    layer.value = '2';
    layer.dispatchEvent(new Event('change'));
    return [width / map.viewBox.baseVal.width, page.getElementById('picked').textContent,
        [...map.querySelectorAll('[data-layer]:not(.hidden)')].map(one => one.dataset.layer)];"""


def assert_worst_outlier_is_found(store, folder):
    worst = open_table(str(store), "outliers").sort_values("ratio", key=abs).iloc[-1]
    zoom, picked, layers = probed(store / "report.html", folder, FIND_THE_WORST)
    assert zoom == pytest.approx(1.25**10, rel=1e-3)
    assert picked.startswith(f"{worst['file']}, line {worst['line']}:")
    assert layers == ["2"]


def test_zooming_in_on_an_outlier_gives_its_file_and_line(store, tmp_path):
    assert_worst_outlier_is_found(store, tmp_path)


def test_the_same_on_real_stations_in_parana(data, tmp_path, run):
    workflow = {
        "region": {"bounds": [-52, -51, -26, -25]},
        "reference": {"model": data / "ggm/EGM2008_to360.gfc.gz"},
        "data": [{"path": data / "parana/stations.csv.gz", "quantity": "gravity"}],
        "output": {"path": tmp_path / "parana.zarr"},
    }
    run(workflow, report=True)
    assert_worst_outlier_is_found(tmp_path / "parana.zarr", tmp_path)

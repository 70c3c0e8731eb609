"""What Chromium makes of the report."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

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
    shutil.copy(report, folder)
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


def test_report_in_a_browser(store, tmp_path):
    script = """page.querySelectorAll('details').forEach(one => one.open = true);
        return [[...page.images].map(one => one.naturalWidth > 100),
            page.querySelectorAll('[onerror]').length, page.body.innerText.includes('=1+<img')];"""
    assert probed(store / "report.html", tmp_path, script) == [[True] * 10, 0, True]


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

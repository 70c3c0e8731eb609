"""What Chromium makes of the report."""

import json
import os
import re
import shutil
import subprocess


def test_report_in_a_browser(store, tmp_path):
    browser = shutil.which("chromium")
    assert browser, "Chromium is missing; `make test-servers` installs it"
    # A frame around the page counts what the browser made of it; the page itself may run no script.
    probe = """<iframe src="report.html" width="1200" onload="const page = this.contentDocument;
        page.querySelectorAll('details').forEach(one => one.open = true);
        document.title = JSON.stringify([[...page.images].map(one => one.naturalWidth > 500),
        [...page.querySelectorAll('svg .line')].filter(one => one.getBBox().width > 100).length,
        page.querySelectorAll('[onerror]').length, page.body.innerText.includes('=1+' + String.fromCharCode(60) +
        'img')])"></iframe>"""
    (tmp_path / "probe.html").write_text(probe)
    shutil.copy(store / "report.html", tmp_path)
    quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    quiet += " --disable-component-update --disable-sync"
    if os.geteuid() == 0:  # Chromium does not start its sandbox as root
        quiet += " --no-sandbox"
    options = [
        *quiet.split(),
        "--allow-file-access-from-files",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
    ]
    page = subprocess.run(
        [browser, *options, (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert json.loads(re.search("<title>(.*)</title>", page)[1]) == [[True] * 4, 8, 0, True]

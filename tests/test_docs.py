"""The reference pages are current, and links lead somewhere."""

import re
import tomllib
from pathlib import Path

import tilegeo
from docs import generate
from tilegeo.workflow.job import load_job

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "benchmarks/README.md"])


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def test_reference_pages_are_current_and_complete():
    for name, content in generate.PAGES.items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == content(), (
            "run: python -m docs.generate"
        )
    assert sorted([*" ".join(generate.GROUPS.values()).split(), "__version__"]) == sorted(
        tilegeo.__all__
    )


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert len(links) > 20
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_workflows_and_their_fragments_are_valid():
    base = {
        "region": {"bounds": [0, 3, 40, 43]},
        "data": [{"path": "a", "quantity": "gravity_anomaly"}],
        "output": {"path": "b"},
    }
    jobs = [
        load_job(base | tomllib.loads(block)) for page in PAGES for block in blocks(page, "toml")
    ]
    assert len(jobs + [load_job(path) for path in (ROOT / "workflows").glob("*.toml")]) > 12

"""What MkDocs needs from outside this folder: the README as the first page, and linked files."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
LINKED = ["CHANGELOG.md", "CONTRIBUTING.md", "benchmarks/*.md", "workflows/*.toml", "deploy/*.yaml"]


def on_files(files, config):
    sources = {path.relative_to(ROOT).as_posix(): path for one in LINKED for path in ROOT.glob(one)}
    for name, path in (sources | {"index.md": ROOT / "README.md"}).items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    """In the site, this folder is the root."""
    if "/" in page.file.src_uri:
        return markdown.replace("](../docs/", "](../")
    return markdown.replace("](docs/", "](").replace("](../", "](")

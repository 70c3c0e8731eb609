"""What MkDocs needs from outside this folder: the README as the first page, and linked files."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
LINKED = ["CHANGELOG.md", "CONTRIBUTING.md", "workflows/*.toml", "deploy/*.yaml"]


def on_files(files, config):
    sources = {path.relative_to(ROOT).as_posix(): path for one in LINKED for path in ROOT.glob(one)}
    for name, path in (sources | {"index.md": ROOT / "README.md"}).items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    """In the site, all pages lie side by side."""
    return markdown.replace("](docs/", "](").replace("](../", "](")

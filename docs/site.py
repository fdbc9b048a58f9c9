"""A hook of MkDocs: files beside `docs` that the manual links to join the site, under `repository`."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
BESIDE = ("README.md", "CONTRIBUTING.md", "fits/*.*", "fits/pictures/*.png", "fits/bundled/*.*", "cluster/*.sh")


def on_files(files: Files, config: Any) -> Files:
    for path in (path for pattern in BESIDE for path in ROOT.glob(pattern)):
        files.append(File.generated(config, f"repository/{path.relative_to(ROOT).as_posix()}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository, where the two kinds of page stand otherwise."""
    here = posixpath.dirname(page.file.src_uri)
    folder = Path(page.file.abs_src_path).parent

    def moved(link: re.Match[str]) -> str:
        target = (folder / link[1]).resolve().relative_to(ROOT).as_posix()
        place = target.removeprefix("docs/") if target.startswith("docs/") else f"repository/{target}"
        return f"]({posixpath.relpath(place, here or '.')}"

    return re.sub(r"\]\(([^)#:]+)(?=[)#])", moved, markdown)

"""Lets MkDocs build pages that are written to be read in the repository, with links that leave docs/."""

import ast
import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[1]
OUTER_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(page_html: str, **_: object) -> str:
    """Typeset the formulas now, so that the manual opens from the disk, with no network."""

    def typeset(formula: re.Match[str]) -> str:
        return convert(html.unescape(formula[2]).strip(), display="block" if formula[1] == "div" else "inline")

    return FORMULA.sub(typeset, page_html)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages outside docs/, a page for each script of the gallery, and the files that pages link to."""
    linked: set[str] = set()

    def relinked(text: str, source: str) -> str:
        def replace(link: re.Match[str]) -> str:
            target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
            linked.add(target)
            return place_of(target)  # all these pages lie at the manual's top

        return RELATIVE_LINK.sub(replace, text)

    def add(source: str, content: str | bytes) -> None:
        files.append(File.generated(config, place_of(source), content=content, inclusion=InclusionLevel.UNDEFINED))

    for page in files.documentation_pages():
        page.content_string = relinked(page.content_string, f"docs/{page.src_uri}")
    for name in OUTER_PAGES:
        add(name, relinked((ROOT / name).read_text("utf-8"), name))
    for script in (ROOT / "gallery").glob("*.py"):
        add(f"gallery/{script.name}", page_of(script))
    for target in linked:
        if place_of(target) not in files.src_uris and (ROOT / target).is_file():  # MkDocs reports a missing one
            add(target, (ROOT / target).read_bytes())
    return files


def place_of(path: str) -> str:
    """Where a file of the repository lies in the manual."""
    if path.startswith("gallery/"):
        return path.removesuffix(".py") + ".md"
    if path.endswith(".py"):
        return f"{path}.txt"  # which a browser shows, and does not download
    return OUTER_PAGES.get(path, path.removeprefix("docs/"))


def page_of(script: Path) -> str:
    """The script's docstring, its code, and the picture that it makes."""
    source = script.read_text("utf-8")
    module = ast.parse(source)
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    return (
        f"# {ast.get_docstring(module)}\n\nRun it with `python gallery/{script.name}`.\n\n"
        f"```python\n{code}\n```\n\n[![What the script draws]({script.stem}.png)]({script.stem}.png)\n"
    )

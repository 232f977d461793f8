"""MkDocs hooks: the README as the home page, a page for each public name, and the menu."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import gpuvar

DOCS = Path(__file__).resolve().parents[1]
README = DOCS.parent / "README.md"
LINK = re.compile(r"\[([^\[\]]*)\]\((?!\w+:|#)([^)#]+)(#[^)]*)?\)")
REFERENCE = {name: f"reference/{name}.md" for name in gpuvar.__all__ if not name.startswith("_")}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The menu follows the README's table of pages. Pages that it lacks come last."""
    readme = README.read_text(encoding="utf-8")
    table = "".join(re.findall(r"^\|.*", readme, re.MULTILINE))
    listed = re.findall(r"\(docs/([^)#]+\.md)\)", table)
    pages = dict.fromkeys([*listed, *(file.src_uri for file in files.documentation_pages())])
    config.nav = [
        {"Home": "index.md"},
        *pages,
        {"Reference": [{name: path} for name, path in REFERENCE.items()]},
    ]
    files.append(File.generated(config, "index.md", content=readme))
    for name, path in REFERENCE.items():
        files.append(File.generated(config, path, content=f"::: gpuvar.{name}"))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository. Those to files outside the site become their text."""
    folder = README.parent if page.file.src_uri == "index.md" else DOCS

    def for_site(link: re.Match[str]) -> str:
        text, target, anchor = link[1], (folder / link[2]).resolve(), link[3] or ""
        if target == README:
            return f"[{text}](index.md{anchor})"
        if not target.exists():
            return link[0]  # MkDocs reports it.
        if target.is_relative_to(DOCS) and target.suffix != ".py":
            return f"[{text}]({target.relative_to(DOCS).as_posix()}{anchor})"
        return text

    return LINK.sub(for_site, markdown)

"""MkDocs hooks that make a site of pages written to be read in the repository.

A file or folder outside docs/ that a page links to gets a page under repository/. Formulas become MathML, which
browsers draw without a script.
"""

import html
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
IN_NAVIGATION = [ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"]
LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+(?=[)#])")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
LANGUAGES = {".py": "python", ".sql": "sql", ".toml": "toml", ".yml": "yaml", ".cff": "yaml", ".R": "r", ".csv": "text"}
BY_PRODUCTS = {"__pycache__", "target", "logs"}


def place_of(path: Path) -> Path:
    """Where the site has a file of the repository, as if it lay in docs/."""
    if path.is_relative_to(DOCS) or not path.is_relative_to(ROOT):
        return path
    inside = DOCS / "repository" / path.relative_to(ROOT)
    return inside if path.suffix in (".md", ".svg", ".png") else inside.with_name(f"{inside.name}.md")


def outside_links(markdown: str, source: Path) -> Iterator[Path]:
    """A target that does not exist gets no page, and so fails the strict build."""
    targets = ((source.parent / link).resolve() for link in LINK.findall(markdown))
    return (target for target in targets if place_of(target) != target and target.exists())


def relinked(markdown: str, source: Path) -> str:
    def on_site(link: re.Match[str]) -> str:
        return Path(os.path.relpath(place_of((source.parent / link[0]).resolve()), place_of(source).parent)).as_posix()

    return LINK.sub(on_site, markdown)


def as_markdown(path: Path) -> str:
    if path.suffix == ".md":
        return path.read_text("utf-8")
    heading = (
        f"---\nsearch: {{exclude: true}}\nhide: [navigation, toc]\n---\n# `{path.relative_to(ROOT).as_posix()}`\n\n"
    )
    if path.is_file():
        return f"{heading}````{LANGUAGES.get(path.suffix, 'text')}\n{path.read_text('utf-8')}\n````\n"
    names = [file.relative_to(path) for file in sorted(path.rglob("*")) if file.suffix in (*LANGUAGES, ".md")]
    names = [name for name in names if not any(part in BY_PRODUCTS or part[0] == "." for part in name.parts)]
    return heading + "".join(f"- [`{name.as_posix()}`]({path.name}/{name.as_posix()})\n" for name in names)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    waiting = list(IN_NAVIGATION)
    for page in files.documentation_pages():
        waiting += outside_links(page.content_string, DOCS / page.src_uri)
    while waiting:
        path = waiting.pop()
        uri = place_of(path).relative_to(DOCS).as_posix()
        if files.get_file_from_path(uri):
            continue
        content: str | bytes
        if not uri.endswith(".md"):
            content = path.read_bytes()
        elif path.is_dir() or path.suffix == ".md":
            waiting += outside_links(as_markdown(path), path)
            content = relinked(as_markdown(path), path)
        else:
            content = as_markdown(path)
        inclusion = InclusionLevel.INCLUDED if path in IN_NAVIGATION else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, uri, content=content, inclusion=inclusion))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.generated_by:
        return markdown

    # In a table's code, repository viewers need a bar to be escaped, and Python-Markdown would show the backslash.
    def unescaped(row: re.Match[str]) -> str:
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    return re.sub(r"(?m)^\|.*", unescaped, relinked(markdown, DOCS / page.file.src_uri))


def in_core_mathml(mathml: str) -> str:
    """Spells out the accents, script capitals and spaces that Chromium, which has only MathML Core, does not infer."""

    def script(letter: re.Match[str]) -> str:
        kind = "SCRIPT" if letter[1] in "BEFHILMR" else "MATHEMATICAL SCRIPT"
        return f"<mi>{unicodedata.lookup(f'{kind} CAPITAL {letter[1]}')}</mi>"

    mathml = re.sub(r'<mi mathvariant="script">([A-Z])</mi>', script, mathml)
    mathml = re.sub(r"<mi>(log|exp|sinh?)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    return mathml.replace("<mover>", '<mover accent="true">')


def on_page_content(content: str, **_: Any) -> str:
    def drawn(formula: re.Match[str]) -> str:
        tag, latex = formula.groups()
        mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="formula">{in_core_mathml(mathml)}</{tag}>'

    return FORMULA.sub(drawn, content)

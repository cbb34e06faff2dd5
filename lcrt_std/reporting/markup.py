"""Pieces of HTML. Each takes plain text and escapes it, so that a label from the data cannot become markup."""

import base64
import math
from collections.abc import Iterable
from html import escape

from lcrt_std.reporting.wording import TextTable, visible

# Colours are inherited or translucent, so these rules suit a notebook's light and dark themes alike.
SHARED_STYLE = """
.lcrt-std table { border-collapse: collapse; margin: .4em 0 1em; font-variant-numeric: tabular-nums;
  table-layout: auto; color: inherit; }
.lcrt-std table tr th, .lcrt-std table tr td { padding: .2em .6em; text-align: right; white-space: nowrap;
  vertical-align: top; max-width: none; }
.lcrt-std table tr .text { text-align: left; }
.lcrt-std table tr .long { white-space: normal; overflow-wrap: anywhere; min-width: 9em; }
.lcrt-std thead tr { border-bottom: 1.5px solid #888; }
.lcrt-std tbody tr.first { border-top: 1px solid #8885; }
.lcrt-std tr.main td { font-weight: 600; }
.lcrt-std caption { caption-side: top; text-align: left; font-weight: 600; padding: .3em 0; color: inherit; }
.lcrt-std .scroll { overflow-x: auto; }
.lcrt-std dl { display: grid; grid-template-columns: max-content 1fr; gap: .2em 1.2em; margin: .6em 0 1em; }
.lcrt-std dl dt, .lcrt-std dl dd { margin: 0; padding: 0; float: none; width: auto; overflow-wrap: anywhere; }
.lcrt-std dl dt { font-weight: 600; }
.lcrt-std .warning { border-left: 4px solid #d55e00; background: #d55e001f; padding: .5em 1em; margin: .8em 0; }
.lcrt-std ul { margin: .3em 0; padding-left: 1.3em; overflow-wrap: anywhere; }
"""
PAGE_STYLE = """
:root { color-scheme: light; }
body { font: 15px/1.5 system-ui, "Segoe UI", Roboto, Helvetica, Arial, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 54rem; margin: 2rem auto; padding: 0 1.2rem; }
h1 { font-size: 1.7em; line-height: 1.25; margin: 0 0 .2em; }
h2 { font-size: 1.3em; margin: 1.8em 0 .5em; padding-bottom: .15em; border-bottom: 2px solid #0072b2; }
h3 { font-size: 1.05em; margin: 1.4em 0 .3em; }
h1, p { overflow-wrap: break-word; }
h2, h3, h2 + p, h3 + p, caption { break-after: avoid; }
.scroll + .aside { break-before: avoid; }
section:not(#methods) p, dl { break-inside: avoid; }
a { color: #005a8d; }
nav a { margin-right: .7em; display: inline-block; font-size: .9em; }
table { font-size: .9em; }
figure { margin: 1.2em 0; }
figure, tr, li, .whole, .grouped tbody { break-inside: avoid; }
.answer { border-left: 4px solid #0072b2; background: #0072b214; padding: .1em 1em; margin: .8em 0; }
.headline { font-size: 1.2em; font-weight: 600; line-height: 1.35; }
.answer li { margin: .3em 0; font-weight: 600; }
.answer ul { margin-bottom: 1em; }
td.treated { background: #0072b229; }
td.implementation { background: #e69f0040; }
img { width: 100%; height: auto; }
figcaption, .aside { color: #505050; font-size: .9em; }
@page { margin: 16mm 16mm 18mm;
  @bottom-center { content: "Page " counter(page) " of " counter(pages); font: 8pt sans-serif; color: #505050; } }
@media print {
  body { font-size: 9pt; line-height: 1.4; max-width: none; margin: 0; padding: 0; print-color-adjust: exact; }
  nav { display: none; }
  a { color: inherit; text-decoration: none; }
  img { max-height: 135mm; object-fit: contain; }
  figure { margin: .8em 0; }
  caption { white-space: nowrap; }
  #flow-of-clusters-and-people table, #baseline-characteristics table, #effects-by-period table { font-size: .82em; }
  h2 { margin-top: 1.3em; }
  body.lcrt-std table tr th, body.lcrt-std table tr td { padding: .12em .45em; }
  body.lcrt-std .scroll { overflow: visible; }
}
"""
# What fits across a printed page, in letters; a wider table is cut into blocks of columns.
PAGE_LETTERS = 118
LONG_TEXT = 24
ROWS_KEPT_TOGETHER = 16


def text(value: str) -> str:
    return escape(visible(value))


def element(tag: str, content: str, kind: str = "") -> str:
    return f'<{tag} class="{kind}">{text(content)}</{tag}>' if kind else f"<{tag}>{text(content)}</{tag}>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(element('li', item) for item in items)}</ul>"


def facts(pairs: Iterable[tuple[str, str]]) -> str:
    return f"<dl>{''.join(element('dt', name) + element('dd', value) for name, value in pairs)}</dl>"


def table(content: TextTable, caption: str, labels: int = 2, shades: list[list[str]] | None = None) -> str:
    """The first `labels` columns are text. With several, a repeated first one is shown once.

    `shades` gives each cell a class.
    """
    header, rows = content
    head = "".join(element("th", name, "text" if k < labels else "") for k, name in enumerate(header))
    lines = []
    for at, row in enumerate(rows):
        first = labels == 1 or not at or row[0] != rows[at - 1][0]
        cells = [
            element(
                "td", value if first or k else "", _cell_class(value, k < labels) or (shades[at][k] if shades else "")
            )
            for k, value in enumerate(row)
        ]
        classes = ["first"] if first else []
        if header[1] == "Estimator" and row[1] == "adjusted":
            classes.append("main")
        kinds = " ".join(classes)
        # The rows under one label are a body of their own, which a page break does not divide.
        start = "</tbody><tbody>" if first and at and labels > 1 else ""
        lines.append(start + (f'<tr class="{kinds}">' if kinds else "<tr>") + "".join(cells) + "</tr>\n")
    frame = "scroll whole" if len(rows) <= ROWS_KEPT_TOGETHER else "scroll grouped" if labels > 1 else "scroll"
    return (
        f'<div class="{frame}"><table>{element("caption", caption)}'
        f"<thead><tr>{head}</tr></thead><tbody>\n{''.join(lines)}</tbody></table></div>"
    )


def _blocks(content: TextTable, labels: int) -> list[list[int]]:
    """The columns of each block, as evenly many as fit beside the labels."""
    widths = [min(max(map(len, column)), LONG_TEXT) + 2 for column in zip(content[0], *content[1])]
    count = len(widths) - labels
    fitting = max((PAGE_LETTERS - sum(widths[:labels])) // max(widths[labels:]), 1)
    size = math.ceil(count / math.ceil(count / fitting))
    return [[*range(labels), *range(labels + at, labels + min(at + size, count))] for at in range(0, count, size)]


def in_blocks(content: TextTable, caption: str, labels: int, shades: list[list[str]] | None = None) -> list[str]:
    """One table, or several if it would not fit across a printed page."""

    def cut(rows: list[list[str]], columns: list[int]) -> list[list[str]]:
        return [[row[at] for at in columns] for row in rows]

    return [
        table(
            (cut([content[0]], columns)[0], cut(content[1], columns)),
            f"{caption} (continued, part {k + 1})" if k else caption,
            labels,
            shades and cut(shades, columns),
        )
        for k, columns in enumerate(_blocks(content, labels))
    ]


def _cell_class(value: str, is_label: bool) -> str:
    if not is_label:
        return ""
    return "text long" if len(value) > LONG_TEXT else "text"


def figure(svg: bytes, alternative: str, caption: str) -> str:
    """As an image, the drawing's ids and styles stay apart from the page's."""
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode("ascii")
    return f'<figure><img alt="{text(alternative)}" src="{source}">{element("figcaption", caption)}</figure>'

"""The code in the README and the manual runs and gives what they show, and their links lead somewhere."""

import re

import pages
import pytest
from pages import PAGES
from support import ROOT

import lcrt_std


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def has_code(page):
    text = page.read_text()
    return pages.BLOCK.search(text) or pages.MARK.search(text)


@pytest.mark.parametrize("page", [page for page in PAGES if has_code(page)], ids=name_of)
def test_code_runs(page):
    stale, remedy = pages.run(page), f"If the change is right: python3 run.py refresh {page.relative_to(ROOT)}"
    for block, printed in stale.outputs:
        assert printed == block["shown"], remedy
    assert not stale.plots, remedy


@pytest.mark.parametrize(
    "printed, expected",
    [
        ("a  0.534 of 20", True),
        ("a 0.5351 of 20", True),
        ("a 0.533 of 20", False),
        ("a -0.535 of 20", False),
        ("a 0.535 of 21", False),
        ("b 0.535 of 20", False),
        ("a 0.535 of 20 0.1", False),
    ],
)
def test_only_the_last_digit_and_the_padding_may_differ(printed, expected):
    assert pages.agree("a 0.535 of 20", printed) == expected


def test_stale_outputs_and_plots_are_found_and_rewritten(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nfrom matplotlib.figure import Figure\nheight = 1.25\nprint(height)\nfigure = Figure()\n"
        "figure.add_subplot().plot([0, height])\nfigure.savefig('line.svg')\n```\n\n"
        "<!-- output -->\n```text\n```\n\n<!-- plot -->\n![A line](line.svg)\n\n"
        "```python\nprint('one', 'two', 2 * height, 'four', sep='\\n')\n```\n<!-- excerpt -->\n```text\ntwo\n0\n```\n"
    )
    pages.refresh(page)
    assert "```text\n1.25\n```" in page.read_text() and "```text\ntwo\n2.5\n```" in page.read_text()
    assert pages.run(page) == pages.Stale([], {})

    page.write_text(page.read_text().replace("height = 1.25", "height = 1.75"))
    stale = pages.run(page)
    assert [printed for _, printed in stale.outputs] == ["1.75\n", "two\n3.5\n"]
    assert list(stale.plots) == [tmp_path / "line.svg"]

    page.write_text("```python\nprint(1)\n```\n\nIt prints:\n\n<!-- output -->\n```text\n2\n```\n")
    with pytest.raises(AssertionError, match="not beside its code"):
        pages.run(page)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"


def test_every_page_and_public_name_is_listed():
    readme, reference = (ROOT / "README.md").read_text(), (ROOT / "docs/api.md").read_text()
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES if page.name != "README.md"]
    unlisted = [path for path in paths if f"({path}" not in readme]
    assert [path for path in unlisted if not path.startswith("docs/reference/") or path[5:] not in reference] == []
    assert [name for name in lcrt_std.__all__ if f"`{name}" not in reference] == []


def test_the_version_is_the_same_everywhere():
    assert f'\nversion: "{lcrt_std.__version__}"\n' in (ROOT / "CITATION.cff").read_text()
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1] == lcrt_std.__version__

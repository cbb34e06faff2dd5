"""Every public function, class and method is documented in full, and its example gives what it shows."""

import dataclasses
import doctest
import inspect
import re
from functools import cached_property

import pytest
from support import ROOT

import lcrt_std
from lcrt_std.plugins.namespaces import ExprNamespace, FrameNamespace

EXPORTED = {name: value for name in lcrt_std.__all__ if callable(value := getattr(lcrt_std, name))}
EXPORTED |= {f"expressions.{name}": getattr(lcrt_std.expressions, name) for name in lcrt_std.expressions.__all__}
EXPORTED |= {f"plugins.namespaces.{owner.__name__}": owner for owner in (FrameNamespace, ExprNamespace)}
PUBLIC = EXPORTED | {
    f"{title}.{name}": member
    for title, owner in EXPORTED.items()
    if inspect.isclass(owner)
    for name, member in inspect.getmembers(owner)
    if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property | cached_property))
}
# The other classes come from functions, or are raised.
MADE_BY_USERS = (lcrt_std.StatsmodelsModel, lcrt_std.ModelRows, lcrt_std.RowFit)


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name, tmp_path, monkeypatch):
    member = PUBLIC[name]
    text = inspect.cleandoc(member.__doc__ or "")
    if inspect.isfunction(member) or member in MADE_BY_USERS:
        signature = inspect.signature(member)
        title = "Attributes" if dataclasses.is_dataclass(member) else "Args"
        section = text.partition(f"\n{title}:\n")[2].partition("\n\n")[0]
        described = re.findall(r"^    \**(\w+): ", section, re.MULTILINE)
        assert sorted(described) == sorted(set(signature.parameters) - {"self"})
        assert ("\nReturns:\n" in text) == (signature.return_annotation not in (None, signature.empty))
    assert "\nExamples:\n" in text
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted and not outcome.failed


def test_the_generated_reference_has_every_name():
    pages = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))
    assert sorted(re.findall(r"^::: lcrt_std\.(\S+)", pages, re.MULTILINE)) == sorted(EXPORTED)

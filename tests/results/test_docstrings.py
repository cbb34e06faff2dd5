"""Every public method of a result is documented, and its example gives what it shows."""

import doctest
import inspect
from functools import cached_property

import pytest

import lcrt_std

DOCUMENTED = {name: getattr(lcrt_std, name) for name in ("Result", "Joint", "joint", "load")} | {
    f"{owner.__name__}.{name}": member
    for owner in (lcrt_std.Result, lcrt_std.Joint)
    for name, member in inspect.getmembers(owner)
    if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property | cached_property))
}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring(name):
    member = DOCUMENTED[name]
    text = inspect.getdoc(member)
    if inspect.isfunction(member):
        signature = inspect.signature(member)
        assert [one for one in signature.parameters if one != "self" and f"\n    {one}: " not in text] == []
        assert ("Returns:" in text) == (signature.return_annotation is not None)
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert outcome.attempted and not outcome.failed

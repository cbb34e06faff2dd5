"""Signatures show every option, and an unknown one is refused with a suggestion."""

from typing import Unpack, get_type_hints

import pytest

from lcrt_std import OptionError
from lcrt_std.options import FitOptions, ModelOptions, checks_options
from lcrt_std.spec import Spec


def test_fit_options_match_the_spec():
    assert get_type_hints(FitOptions) | {"formula": str} == get_type_hints(Spec)


def test_an_unknown_option_is_refused_with_the_nearest_named_or_handed_on():
    @checks_options
    def study(*, seed=0, **options: Unpack[ModelOptions]):
        return seed, options

    assert study(seed=1, reml=False) == (1, {"reml": False})
    for wrong, right in (("sead", "seed"), ("corstruct", "corstr")):
        with pytest.raises(OptionError, match=f"Unknown option '{wrong}'. Did you mean '{right}'"):
            study(**{wrong: 1})

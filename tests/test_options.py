"""Signatures show every option, and an unknown one is refused with a suggestion."""

import inspect
from dataclasses import fields
from typing import Unpack, get_type_hints

import polars as pl
import pytest

import lcrt_std
from lcrt_std import OptionError
from lcrt_std.options import FitOptions, ModelOptions, checks_options
from lcrt_std.spec import Spec
from lcrt_std.studies.simulation.scenarios import Plan, SimulationOptions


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


def keywords(function):
    return {name: p.default for name, p in inspect.signature(function).parameters.items() if p.kind is p.KEYWORD_ONLY}


def test_simulation_options_match_the_plan():
    plan = {field.name for field in fields(Plan)} - {"scenario"}
    assert set(get_type_hints(SimulationOptions)) == plan
    assert set(keywords(lcrt_std.simulate)) == plan | {"seed"}
    assert set(keywords(lcrt_std.true_effects)) == plan | {"scale", "exposure"}


def test_a_scenario_refuses_a_fixed_option_even_at_its_default():
    for function in (lcrt_std.simulate, lcrt_std.true_effects, lcrt_std.power):
        with pytest.raises(OptionError, match="Scenario C1 fixes effect"):
            function(scenario="C1", effect=Plan.effect)


def test_the_namespaces_have_the_options_and_defaults_of_their_functions():
    for name in ("weight", "eligible", "implementation_flag"):
        method, function = getattr(pl.col("trt").lcrt, name), getattr(lcrt_std.expressions, name)
        assert keywords(method) | {"treatment": "trt"} == keywords(function)
    own = {name: default for name, default in keywords(lcrt_std.impute).items() if name not in get_type_hints(Spec)}
    assert keywords(pl.DataFrame().lcrt.impute) == own


@pytest.mark.parametrize(
    "call, nearest",
    [
        (lambda: lcrt_std.simulate(cluster=3), "clusters"),
        (lambda: lcrt_std.true_effects(scales="log_ratio"), "scale"),
        (lambda: lcrt_std.power(simulation=3), "simulations"),
        (lambda: lcrt_std.impute(pl.DataFrame(), "y ~ trt", imputor="multilevel"), "imputer"),
        (lambda: lcrt_std.tipping_point(None, delta_treat=1), "delta_treated"),
        (lambda: pl.DataFrame().lcrt.fit("y ~ trt", outcoms=["a"]), "outcomes"),
        (lambda: pl.DataFrame().lcrt.impute("y ~ trt", subjects="id"), "subject"),
        (lambda: pl.DataFrame().lcrt.cells("y", trails="n"), "trials"),
        (lambda: pl.col("trt").lcrt.weight("h-iATE", peple="n"), "people"),
    ],
)
def test_public_functions_suggest_the_nearest_option(call, nearest):
    with pytest.raises(OptionError, match=f"Unknown option .* Did you mean '{nearest}'"):
        call()

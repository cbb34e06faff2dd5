"""Subgroups, outcomes and models compared with their correlation allowed for."""

import json

import numpy as np
import polars as pl
import pytest
from as_run import effects, glm, prepared, wedge
from scipy import stats
from support import assert_agree, jackknife

import lcrt_std
from lcrt_std import DesignError, LcrtWarning, OptionError
from lcrt_std.cli import main
from lcrt_std.inference.simultaneous import LargestT

FORMULA = "y ~ factor(period) + trt + x"
DATA = wedge()


def fits(column, data=DATA, **options):
    return {
        key: lcrt_std.fit(part, FORMULA, **options)
        for (key,), part in data.sort(column).group_by(column, maintain_order=True)
    }


@pytest.mark.parametrize("column", ["sex", "region"])
def test_a_contrast_against_a_refit_loop(column):
    def difference(rows):
        first, second = (effects(part, glm("y ~ C(period) + trt + x")(part)) for _, part in rows.groupby(column))
        return second - first

    results = fits(column)
    found = pl.concat(lcrt_std.joint(results, estimand=name).contrast([-1, 1]) for name in lcrt_std.spec.ESTIMANDS)
    assert found.columns == ["estimate", "se", "df", "lower", "upper", "p_value"]
    assert_agree(found.select("estimate", "se").to_numpy(), jackknife(prepared(DATA), difference))
    assert lcrt_std.joint(results).equality_test()["p_value"].item() == pytest.approx(found["p_value"][0])


def test_every_way_in_gives_the_same(on_engine, tmp_path):
    expected = lcrt_std.joint(fits("sex"), estimand="v-cATE")
    result = lcrt_std.fit(on_engine(DATA), FORMULA, subgroup="sex")
    assert_agree(result, lcrt_std.fit(DATA, FORMULA))
    result.save(tmp_path / "result.json")
    ways = [
        result.subgroups("v-cATE"),
        lcrt_std.load(tmp_path / "result.json").subgroups("v-cATE"),
        DATA.lazy().lcrt.fit(FORMULA, by="sex", joint=True, estimand="v-cATE"),
    ]
    for way in ways:
        assert way.names == ["f", "m"]
        np.testing.assert_allclose(way.covariance(), expected.covariance())
        np.testing.assert_allclose(way.contrast({"m": 1, "f": -1}).row(0), expected.contrast([-1, 1]).row(0))


def test_outcomes_that_add_up_give_a_contrast_that_is_their_sum():
    data = DATA.with_columns(total=pl.col("y") + pl.col("visits"))
    both = data.lcrt.fit("~ factor(period) + trt + x", outcomes=["y", "visits"], joint=True)
    total = lcrt_std.fit(data, "total ~ factor(period) + trt + x").tidy()
    np.testing.assert_allclose(both.contrast([1, 1]).row(0), total.row(1)[2:8])


def test_pooled_subgroups_follow_rubins_rules():
    data = DATA.with_columns(y=pl.when(pl.col("x") < 0.8).then("y"))
    imputed = lcrt_std.impute(data, FORMULA, subgroup="sex", m=3, seed=1, imputer="multilevel")
    pooled = lcrt_std.fit(imputed, FORMULA, subgroup="sex")
    assert pooled.warnings == []
    each = pl.concat(lcrt_std.joint(fits("sex", imputed.complete(k))).contrast([-1, 1]) for k in (1, 2, 3))
    expected = each["estimate"].mean(), np.sqrt((each["se"] ** 2).mean() + each["estimate"].var() * 4 / 3)
    np.testing.assert_allclose(pooled.subgroups().contrast([-1, 1]).row(0)[:2], expected)


@pytest.mark.parametrize(("count", "correlation"), [(2, 0.0), (3, 0.6), (6, 0.3)])
def test_the_simultaneous_quantile(count, correlation):
    shape = correlation + (1 - correlation) * np.eye(count)
    critical = np.full(count, LargestT(4 * shape, 9).critical(0.95))
    covered = stats.multivariate_t(shape=shape, df=9, seed=1).cdf(critical, lower_limit=-critical, maxpts=20_000)
    assert covered == pytest.approx(0.95, abs=5e-4)


def test_a_result_beside_itself_needs_no_wider_interval():
    result = lcrt_std.fit(DATA, FORMULA)
    both = lcrt_std.joint({"a": result, "b": result})
    np.testing.assert_allclose(both.tidy()["simultaneous_upper"], result.tidy()["upper"][1], atol=1e-4)
    assert both.equality_test().row(0) == (None, 0, 11.0, None)


def test_warnings():
    with pytest.warns(LcrtWarning, match="Few clusters: n has 6 clusters, s has 6"):
        lcrt_std.fit(DATA, FORMULA, subgroup="region")
    with pytest.warns(LcrtWarning, match=r"kept periods differ \(f: 2, 3, 4; m: 2, 3\)"):
        lcrt_std.joint(fits("sex", DATA.filter((pl.col("sex") == "f") | (pl.col("period") != 4))))
    other = lcrt_std.fit(DATA.with_columns(cluster=13 - pl.col("cluster")), FORMULA)
    with pytest.warns(LcrtWarning, match="different trials need different names"):
        lcrt_std.joint({"one": lcrt_std.fit(DATA, FORMULA), "other": other})
    with pytest.warns(LcrtWarning, match="'sex' is missing in 60 rows, which count overall but in no subgroup"):
        lcrt_std.fit(DATA.with_columns(sex=pl.when(pl.col("subject") > 0).then("sex")), FORMULA, subgroup="sex")


def test_refusals():
    plain, ratio = (lcrt_std.fit(DATA, "visits ~ trt", scale=scale) for scale in ("difference", "log_ratio"))
    with pytest.raises(OptionError, match="different scales"):
        lcrt_std.joint({"a": plain, "b": ratio}).contrast([1, -1])
    with pytest.raises(OptionError, match="needs 2 numbers"):
        lcrt_std.joint({"a": plain, "b": plain}).contrast([1, -1, 0])
    with pytest.raises(OptionError, match="two or more results by name"):
        lcrt_std.joint([plain, plain])
    with pytest.raises(DesignError, match="Where start is 2: No period holds both arms"):
        lcrt_std.fit(DATA, FORMULA, subgroup="start")
    with pytest.raises(OptionError, match="Sums cannot be divided"):
        lcrt_std.fit(lcrt_std.summarize(DATA, FORMULA), FORMULA, subgroup="sex")


def test_a_plan_with_everything_reaches_every_output(tmp_path, capsys):
    DATA.with_columns(pl.col("sex").replace("f", "<b>f")).write_csv(tmp_path / "trial.csv")
    formula = "visits ~ factor(period) + factor(exposure_time()) + region"
    options = {"family": "poisson", "scale": "log_ratio", "person_time": "years", "strata": "region"}
    options |= {"sequence": "start", "subgroup": "sex"}
    lines = ["[data]", 'path = "trial.csv"', "[analysis]", f'formula = "{formula}"']
    lines += [*(f'{key} = "{value}"' for key, value in options.items()), "[output]", 'format = "text"']
    lines += ['files = ["saved.json", "subgroups.csv"]', 'show = "subgroups"', 'report = "report.html"']
    (tmp_path / "plan.toml").write_text("\n".join(lines))
    assert main(["run", str(tmp_path / "plan.toml")]) == 0
    result, loaded = lcrt_std.fit(DATA, formula, **options), lcrt_std.load(tmp_path / "saved.json")
    np.testing.assert_allclose(loaded.exposure_effects()["se"], result.exposure_effects()["se"])
    written = pl.read_csv(tmp_path / "subgroups.csv").filter(estimand="h-iATE", estimator="adjusted")
    np.testing.assert_allclose(written["se"], result.subgroups().tidy()["se"])
    assert json.loads((tmp_path / "saved.json").read_text())["exposure_times"][3]["identified"] is False
    text, page = capsys.readouterr().out, (tmp_path / "report.html").read_text()
    for words in ("rate ratio", "within the strata of “region”", "not identified", "effects are equal"):
        assert words in text and words in page
    assert "<b>f" not in page
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    assert (
        main(["fit", str(tmp_path / "trial.csv"), "--formula", formula, *flags, "--show=exposure", "--format=csv"]) == 0
    )
    np.testing.assert_allclose(pl.read_csv(capsys.readouterr().out.encode())["se"], result.exposure_effects()["se"])


PLAIN = "y ~ factor(period) + trt + x"


def test_results_that_share_no_cluster_warn():
    renamed = wedge().with_columns(cluster=pl.format("c{}", "cluster"))
    with pytest.warns(LcrtWarning, match="share no cluster"):
        lcrt_std.joint({"a": lcrt_std.fit(wedge(), PLAIN), "b": lcrt_std.fit(renamed, PLAIN)})


def test_a_subgroup_has_the_whole_trials_implementation_cells():
    data = wedge(starts=((2, 3, 4, 5, 6) * 3,), periods=6).with_columns(ramp=pl.col("time") == 1)
    data = data.filter(~(pl.col("ramp") & (pl.col("sex") == "f") & (pl.col("cluster") <= 7)))
    counted, marked = (lcrt_std.fit(data, PLAIN, implementation=x, subgroup="sex").subgroups() for x in (1, "ramp"))
    np.testing.assert_allclose(counted.covariance(), marked.covariance())
    np.testing.assert_allclose(counted.tidy()["estimate"], marked.tidy()["estimate"])


def test_a_tiny_subgroup_is_named_by_fit_and_by_check(tmp_path, capsys):
    data = wedge().with_columns(sex=pl.when(cluster=1, subject=0).then(pl.lit("other")).otherwise("sex"))
    data.write_csv(tmp_path / "trial.csv")
    for command in ("fit", "check"):
        assert main([command, str(tmp_path / "trial.csv"), "--formula", PLAIN, "--subgroup", "sex"]) == 1
        assert "merge it with another" in capsys.readouterr().err


def test_a_subgroup_that_people_move_between_warns():
    data = wedge(cohort=True).with_columns(is_high=pl.col("y") > 1)
    assert not any(
        "different visits" in x for x in lcrt_std.fit(data, PLAIN, subject="subject", subgroup="sex").warnings
    )
    with pytest.warns(LcrtWarning, match="different subgroups of 'is_high' at different visits"):
        lcrt_std.fit(data, PLAIN, subject="subject", subgroup="is_high")

"""Working models from other libraries, and the paper's comparators."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import BASE, assert_agree, jackknife, numbers, refit_loop, trial

import lcrt_std
from lcrt_std import StatsmodelsModel

PLAIN = "y ~ 0 + C(period) + trt + x1 + x2"


class LeastSquares:
    def fit(self, x, y):
        self.beta = np.linalg.lstsq(x, y)[0]

    def predict(self, x):
        return x @ self.beta


class Classifier(LeastSquares):
    def fit(self, x, y):
        self.beta = sm.Logit(y, x).fit(disp=False).params

    def predict_proba(self, x):
        return 1 / (1 + np.exp(np.outer(x @ self.beta, [1, -1])))


def test_probit(on_engine):
    data = trial(family="binomial")
    result = lcrt_std.fit(on_engine(data), BASE, family="binomial", model=StatsmodelsModel(sm.Probit))
    assert_agree(
        numbers(result, "adjusted"), refit_loop(data, lambda rows: smf.probit(PLAIN, rows).fit(disp=0).predict)
    )
    assert result.working_model.description == "statsmodels Probit, refitted on rows"
    assert any("left the engine" in note for note in result.notes)


def test_negative_binomial_with_an_offset():
    data = trial(family="poisson")

    def fit_model(rows):
        fitted = smf.negativebinomial(PLAIN, rows, offset=np.log(rows.days)).fit(disp=0, maxiter=500)
        return lambda new: fitted.predict(new, offset=np.log(new.days))

    model = StatsmodelsModel(sm.NegativeBinomial)
    result = lcrt_std.fit(data, BASE + " + offset(log(days))", family="poisson", model=model)
    assert_agree(numbers(result, "adjusted"), refit_loop(data, fit_model), 1e-4)


@pytest.mark.filterwarnings("ignore")
def test_random_slope_on_a_persons_covariate():
    data = trial(clusters=6, size=(30, 40), icc=0.3)
    data = data.with_columns(y=data["y"] + data["x2"] * (data["cluster"] % 3))
    result = lcrt_std.fit(data, BASE, model=StatsmodelsModel(sm.MixedLM, slopes=["x2"]))
    expected = refit_loop(
        data, lambda rows: smf.mixedlm(PLAIN, rows, groups=rows.cluster, re_formula="x2").fit().predict
    )
    assert_agree(numbers(result, "adjusted"), expected, 1e-4)
    assert result.working_model.random_variance > 0.5


@pytest.mark.parametrize(("family", "model"), [("gaussian", LeastSquares()), ("binomial", Classifier())])
def test_object_with_fit_and_predict(family, model):
    data = trial(family=family, clusters=6, periods=7, size=(30, 40))
    formula, options = "y ~ factor(period)*trt + x2 + grade", {"family": family, "weights": "days"}
    assert_agree(lcrt_std.fit(data, formula, model=model, **options), lcrt_std.fit(data, formula, **options), 1e-6)
    assert not hasattr(model, "beta")


def test_protocol_reports_failures():
    class Fussy:
        def __init__(self, prediction):
            self.prediction = prediction

        def fit_rows(self, rows):
            whole = 2 in rows.cluster
            return lcrt_std.RowFit(lambda new: new.y * 0 + (0 if whole else self.prediction), converged=whole)

    assert lcrt_std.fit(trial(), BASE, model=Fussy(0)).working_model.convergence.failed == ["3"]
    with pytest.raises(lcrt_std.ModelError, match="finite mean for each row without cluster 3"):
        lcrt_std.fit(trial(), BASE, model=Fussy(np.nan))
    with pytest.raises(lcrt_std.ModelError, match="Fussy failed without cluster 3"):
        lcrt_std.fit(trial(), BASE, model=Fussy("text"))


def weighted_rollout(rows):
    rows = rows[rows.groupby("period").trt.transform("nunique") == 2]
    for keys in ([], ["cluster"], ["period"], ["cluster", "period"]):
        yield rows.assign(w=1 / rows.groupby(keys).y.transform("size") if keys else 1.0)


def over_periods(rows, coefficients, term):
    shares = rows.groupby("period").w.sum() / rows.w.sum()
    return sum(share * coefficients[term.format(period)] for period, share in shares.items())


@pytest.mark.filterwarnings("ignore")
def test_comparators():
    data = trial(clusters=6, periods=5)
    result = lcrt_std.fit(data, "y ~ factor(period) + factor(period):trt + x2 + cell_size()", comparators=True)
    rows = data.to_pandas()
    rows["n"] = rows.groupby(["cluster", "period"]).y.transform("size")

    def coef(rows):
        fitted = smf.ols("y ~ C(period) + C(period):trt + x2 + n", rows).fit().params
        return [over_periods(part, fitted, "C(period)[{}]:trt") for part in weighted_rollout(rows)]

    def ancova(rows, slopes):
        for part in weighted_rollout(rows):
            for name in ("x2", "n"):
                part[name] -= (part[name] * part.w).groupby(part.period).transform("sum") / part.groupby(
                    "period"
                ).w.transform("sum")
            fitted = smf.wls(f"y ~ C(period) + C(period):trt + {slopes}", part, weights=part.w).fit().params
            yield over_periods(part, fitted, "C(period)[{}]:trt")

    assert_agree(numbers(result, "coef"), jackknife(rows, coef))
    assert_agree(numbers(result, "ancova1"), jackknife(rows, lambda part: list(ancova(part, "x2 + n"))))
    assert_agree(numbers(result, "ancova3"), jackknife(rows, lambda part: list(ancova(part, "x2 + n + trt:(x2 + n)"))))


def test_coef_is_the_mixed_models_coefficient_on_its_own_scale():
    data, formula = trial(family="binomial"), BASE + " + (1|cluster)"
    result = lcrt_std.fit(data, formula, family="binomial", scale="log_odds_ratio", comparators=True)
    np.testing.assert_allclose(numbers(result, "coef")[:, 0], result.working_model.coefficients["trt"])
    elsewhere = lcrt_std.fit(data, formula, family="binomial", comparators=True)
    assert "coef" not in elsewhere.tidy()["estimator"]
    assert any("coef is left out" in warning for warning in elsewhere.warnings)

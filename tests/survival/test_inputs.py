"""What is refused, what is noted, and the command."""

import json
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sae_bridge as sb
from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.cli import main

pytestmark = pytest.mark.filterwarnings("error")
EXACT = {"time": "t", "event": "d"}


@pytest.mark.parametrize("model", ["cox", "weibull", "lognormal"])
@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("g", lambda s: s.assign(d=s["d"] * (s["g"] != "c")), r"no deaths in g\[c\]"),
        ("g", lambda s: s.assign(d=s["d"] * (s["g"] != "a")), r"no deaths in g\[a\]"),
        ("x + z", lambda s: s.assign(z=(s["d"] == 0) * (s["c"] < 9) * 1), r"no deaths in z\[1\]"),
        ("x + z", lambda s: s.assign(z=(s["d"] == 0) * s["c"]), "of z has no finite estimate"),
        ("x + x2", lambda s: s.assign(x2=2 * s["x"]), "x2 is collinear with x"),
        ("x", lambda s: s.assign(t=s["t"].mask(s.index == 4, -1)), r"'t'.*negative time.*row 5"),
        ("x", lambda s: s.assign(t=s["t"].mask(s["d"] == 1)), "no time for a death"),
        ("x", lambda s: s.assign(d=s["d"] + 1), "'d'.*not plainly 0 or 1"),
        ("x", lambda s: s.assign(d=0), "no deaths among"),
        ("x", lambda s: s.assign(x=np.nan), "No rows are left"),
        ("xx", lambda s: s, "no column 'xx'"),
        ("Surv(t, d) ~ x", lambda s: s, "only the covariates"),
        ("x + strata(g)", lambda s: s, "as `baseline_by`"),
    ],
)
def test_bad_data(small, model, formula, change, message):
    with pytest.raises(sb.InputError, match=message):
        sb.survival_model(formula, change(small), model=model, **EXACT)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "weibul"}, "Did you mean 'weibull'"),
        ({"ties": "exact"}, "efron, breslow"),
        ({"model": "lognormal", "metric": "hazard"}, "no hazard ratios"),
        ({"model": "weibull", "time": "k"}, "resolution=1"),
        ({"model": "piecewise", "cuts": [5, 2]}, "rising"),
        ({"model": "piecewise", "cuts": [5, 100]}, r"no deaths in the band \[100"),
        ({"resolution": 0}, "above 0"),
        ({"max_age": "five"}, "max_age"),
        ({"level": 95}, "0.95"),
        ({"event": None}, "both"),
        ({"weight": "x"}, "negative weight"),
        ({"weight": np.ones(400)}, "name of a column"),
        ({"entry": "c"}, "entry after"),
        ({"cluster": "one"}, "one cluster"),
        ({"frailty": "one"}, "one group"),
        ({"baseline_by": "g"}, r"g\[b\].*within each g"),
    ],
)
def test_bad_options(small, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.survival_model("x + g", small.assign(one=1), **EXACT | options)


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"model": "weibull", "ties": "breslow", "frailty": "c"}, "ties, frailty"),
        ({"frailty": "c", "weight": "w"}, "unweighted"),
        ({"period": 12}, "period=12 was ignored"),
        ({"weight": "d"}, "a weight of 0"),
        ({"cluster": "g"}, "2 degrees of freedom"),
        ({"time": "k", "resolution": 1, "max_age": 10.5}, "falls inside"),
    ],
)
def test_notes(small, options, note):
    assert note in " ".join(sb.survival_model("x", small, **EXACT | options).notes)


@pytest.mark.parametrize("model", list(MODELS)[1:])
def test_a_category_that_all_die_in_the_first_unit_has_no_estimate(small, model):
    """The likelihood rises for ever, but so slowly that a long step can pass for convergence."""
    for unit, weight in product([1, 5, 10], [0.3, 1, 3]):
        data = small.assign(k=small["t"] // unit)
        rare = data.index == data["k"].idxmin()
        data = data.assign(rare=rare * 1, w=data["w"].mask(rare, weight))
        with pytest.raises(sb.InputError, match="coefficient of rare"):
            sb.survival_model("x + rare", data, model=model, time="k", event="d", resolution=1, weight="w")


def test_a_category_of_one_early_death_has_no_trend_and_no_honest_error(small):
    data = small.assign(rare=(small.index == small["k"].idxmin()) * 1)
    result = sb.analyse_survival("x + rare", data, models=["cox"], time="k", event="d", cluster="c")
    assert result.ph_test["p"].isna().tolist() == [False, True, True]
    notes = " ".join(result.notes)
    assert "no test of proportional hazards for rare" in notes and "error of rare is under half" in notes


def test_a_death_in_the_unit_of_entry_is_noted():
    data = pd.DataFrame({"t": [2, 3, 4, 5], "d": [1, 1, 1, 0], "e": [2, 0, 0, 0]})
    result = sb.describe_survival("1", data, entry="e", resolution=1, **EXACT)
    np.testing.assert_allclose(result.curves["survival"], [2 / 3, 1 / 3])
    assert "leave out 1 death in the very unit of entry" in " ".join(result.notes)


def test_an_event_column_that_means_alive(small):
    expected = small["d"].sum()
    for name, values, value in [("b5", 1 - small["d"], 0), ("status", small["d"] + 1, 2)]:
        data = small.assign(**{name: values})
        with pytest.raises(sb.InputError, match="event_value"):
            sb.survival_model("x", data, time="t", event=name)
        assert sb.survival_model("x", data, time="t", event=name, event_value=value).deaths == expected
    with pytest.raises(sb.InputError, match="censored"):
        sb.describe_survival("g", small.assign(censored=small["d"]), time="t", event="censored")


@pytest.mark.parametrize(
    ("column", "code", "options"),
    [
        ("d", 9, {}),
        ("d", 9, {"event_value": 1}),
        ("d", "?!", {"event_value": 1}),
        ("g", "z", {"baseline_by": "g"}),
        ("b", 9, {"baseline_by": "b"}),
        ("c", 99, {"frailty": "c"}),
        ("c", 99, {"cluster": "c"}),
        ("b", 9, {"stratum": "b"}),
        ("w", 9.99, {"weight": "w"}),
        ("e", 999, {"entry": "e"}),
    ],
)
def test_missing_applies_to_every_column(small, column, code, options):
    data, coded = small.eval("b = c % 3"), small.index % 60 == 7
    values = data[column].astype(object if isinstance(code, str) else float).mask(coded, code)
    fit = sb.survival_model(
        "x", data.assign(**{column: values}), missing={column: [code]}, **EXACT, **options
    )
    clean = sb.survival_model("x", data[~coded], **EXACT, **options)
    pd.testing.assert_frame_equal(fit.coefficients, clean.coefficients)
    assert fit.residuals()["row"].tolist() == (small.index[~coded] + 1).tolist()


def test_a_code_in_the_event_is_not_taken_for_censoring(small):
    data = small.assign(d=small["d"].mask(small.index < 20, 9))
    for options in ({}, {"event_value": 1}):
        with pytest.raises(sb.InputError, match=r"missing=\{'d': \[9\]\}"):
            sb.survival_model("x", data, **EXACT, **options)
    assert sb.survival_model("x", data, event_value=1, missing={"d": []}, **EXACT).n == 400


@pytest.mark.parametrize("names", [("v005", "v021", "v022"), ("WTMEC2YR", "SDMVPSU", "SDMVSTRA")])
def test_a_known_layout_brings_its_design(small, names, tmp_path):
    data = small.eval("s = c % 4")
    expected = sb.survival_model("x", data, weight="w", cluster="c", stratum="s", **EXACT)
    data = data.rename(columns=dict(zip("wcs", names, strict=True)))
    data.to_csv(tmp_path / "table.csv", index=False)
    for source in (data, tmp_path / "table.csv"):
        fit = sb.survival_model("x", source, **EXACT)
        pd.testing.assert_frame_equal(fit.coefficients, expected.coefficients)
    bare = sb.survival_model("x", data, weight=False, cluster=False, stratum=False, **EXACT)
    pd.testing.assert_frame_equal(bare.coefficients, sb.survival_model("x", small, **EXACT).coefficients)


def test_a_likely_weight_must_be_named_unless_it_is_analysed(small):
    data = small.rename(columns={"w": "weight"}).eval("weight = ceil(weight)")
    with pytest.raises(sb.InputError, match="weight=False"):
        sb.describe_survival("g", data, **EXACT)
    for formula, options in [("x", {"weight": False}), ("log(weight)", {}), ("x", {"frequency": "weight"})]:
        assert "unweighted" in repr(sb.survival_model(formula, data, **EXACT, **options))


def test_a_mark_for_missing_is_no_category(small):
    data = small.assign(g=small["g"].mask(small.index < 20, "#N/A"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.AnalysisWarning)
        fit = sb.survival_model("g", data, **EXACT)
    assert fit.n == 380 and fit.coefficients["term"].tolist() == ["g[b]", "g[c]"]


def test_an_absurd_weight_is_named(small):
    with pytest.raises(sb.InputError, match=r"weight w .* row 8\b"):
        sb.describe_survival("g", small.assign(w=small["w"].mask(small.index == 7, 1e6)), weight="w", **EXACT)


def test_strata_of_several_columns_are_crossed(small):
    data = small.eval("a = c % 2").eval("b = c % 3").eval("ab = c % 6")
    crossed, whole = (
        sb.survival_model("x", data, cluster="c", stratum=s, **EXACT) for s in (["a", "b"], "ab")
    )
    pd.testing.assert_frame_equal(crossed.coefficients, whole.coefficients)
    assert "6 strata (a × b)" in repr(crossed)


@pytest.mark.parametrize(
    ("early", "cause"),
    [
        ([(1, 1)], "only 1 at risk near time 1, so it falls to 0"),
        ([(1, 1), (50, 0)], "only 2 at risk near time 1, so it falls by 50%"),
        ([(1, 0)], "nobody at risk from about 1 to 2"),
    ],
)
def test_late_entry_that_empties_the_risk_set(small, early, cause):
    rest = small.assign(e=2, t=small["t"] + 2)
    data = pd.concat([pd.DataFrame(early, columns=["t", "d"]).assign(e=0, x=0), rest])
    if "falls by" in cause:
        assert cause in " ".join(sb.describe_survival("1", data, entry="e", **EXACT).notes)
    else:
        with pytest.raises(sb.InputError, match=f"late entry leaves {cause}"):
            sb.describe_survival("1", data, entry="e", **EXACT)
        assert sb.describe_survival("1", data[data["t"] > 2], entry="e", **EXACT).table["n"][0] == len(rest)
    assert cause in " ".join(sb.survival_model("x", data, entry="e", **EXACT).notes)
    assert "late entry" not in " ".join(sb.describe_survival("g", small, entry="e", **EXACT).notes)


def test_bad_predictions(small):
    fit = sb.survival_model("x", small, baseline_by="g", **EXACT)
    for data, times, message in [
        ({"g": "a"}, 1, "'x'"),
        ({"x": 0, "g": "z"}, 1, "no baseline"),
        ({"x": 0, "g": "a"}, -1, "times"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            fit.predict(data, times)
    beyond = fit.predict({"x": 0, "g": "a"}, 100)
    assert np.isnan(beyond["risk"][0]) and "beyond" in beyond["flag"][0]


def test_a_cox_prediction_inside_a_recorded_interval_is_flagged(births):
    # From 24 months on, DHS gives whole years.
    times = [0.5, 1, 12, 24, 30, 36, 60]
    cox, weibull = (sb.survival_model("b4", births, model=model) for model in ("cox", "weibull"))
    assert cox.predict({"b4": "male"}, times).query("flag != ''")["time"].tolist() == [0.5, 30]
    assert not weibull.predict({"b4": "male"}, times)["flag"].any()


def test_the_window_is_printed_and_matters(births):
    recent, everyone = (sb.survival_model("v106 + v190", births, period=period) for period in (60, None))
    assert (recent.n, recent.deaths, everyone.n) == (5968, 633, 23666)
    assert "60 months before interview; censored at 60 months" in repr(recent) and "all births" in repr(
        everyone
    )
    assert (
        everyone.ratios["lower"].iloc[-1]
        < everyone.ratios["ratio"].iloc[-1]
        < 1
        < recent.ratios["lower"].iloc[-1]
    )
    with pytest.raises(sb.InputError, match="keep="):
        sb.survival_model(
            "v025", sb.read_births(pd.DataFrame({"t": [1, 2], "e": [1, 0]}), time="t", event="e")
        )


def test_cox_is_never_ranked(births):
    table = sb.compare_survival("b4", births).table
    assert table["model"].iloc[-1] == "cox" and np.isnan(table["rank"].iloc[-1])
    assert table["rank"][:5].tolist() == [1, 2, 3, 4, 5] and table["aic"][:5].is_monotonic_increasing


@settings(max_examples=35)
@given(
    st.lists(st.tuples(*(st.integers(0, top) for top in (4, 1, 2, 2, 2))), min_size=1, max_size=14),
    st.sampled_from(list(MODELS)),
    st.sampled_from(
        [{}, {"cluster": "c"}, {"entry": "e"}, {"frailty": "c"}, {"stratum": "c", "weight": "e"}]
    ),
)
def test_a_tiny_table_gives_a_result_or_a_message(rows, model, options):
    data = pd.DataFrame(rows, columns=list("tdxce")).eval("t = t + e")
    try:
        result = sb.analyse_survival("x", data, models=[model], resolution=1, **EXACT, **options)
    except sb.InputError:
        return
    assert repr(result) and np.isfinite(result.cox.coefficients["estimate"]).all()
    for fit in result.comparison.fits.values():
        assert len(fit.residuals()) == fit.n and len(fit.hazards()) and len(fit.median({"x": 1})) == 1
        assert not (fit.predict({"x": 1}, [0, 1, 9])["risk"] > 1).any()


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["survival", *map(str, arguments)])
    return stop.value.code


@pytest.mark.filterwarnings("default")
def test_command(survey_file, births, small, tmp_path, capsys):
    assert run(survey_file, "--formula", "b4", "--models", "weibull,cox", "--out", tmp_path / "all") == 0
    assert "Proportional hazards" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "all" / "estimates.csv")
    np.testing.assert_allclose(
        table["aic"], sb.compare_survival("b4", births, models=["weibull", "cox"]).table["aic"]
    )

    small.to_csv(file := tmp_path / "small.csv", index=False)
    flags = ["--formula", "x", "--time", "k", "--event", "d", "--resolution", 1]
    assert run(file, *flags, "--model", "piecewise", "--cuts", "1,12", "--out", tmp_path / "one") == 0
    assert pd.read_csv(tmp_path / "one" / "estimates.csv")["term"].tolist() == ["Intercept", "x"]
    assert "small.csv" in json.dumps(json.loads((tmp_path / "one" / "run.json").read_text()))
    for bad in (["--period", "five"], ["--metric", "time"], ["--model", "cocks"], [file]):
        assert run(file, *flags, *bad) == 2

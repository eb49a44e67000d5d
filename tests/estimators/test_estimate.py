"""`estimate`: by hand, against R's survey and sae, and on bad input."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.indicators.examples import households
from sae_bridge.cli import main
from sae_bridge.estimators.methods import DESIGN_BASED
from sae_bridge.files.labelled import labelled_frame

SIZED = ["horvitz-thompson", "post-stratified-synthetic", "sample-size-dependent"]
NUMBERS = ["estimate", "se", "lower", "upper", "se_design"]
FULL = {"weight": "weight", "stratum": "stratum", "cluster": "cluster"}
DESIGNS = {
    "svydesign(~1, weights = ~one, data = d)": {"weight": False},
    "svydesign(~1, strata = ~stratum, weights = ~weight, data = d)": {
        "weight": "weight",
        "stratum": "stratum",
    },
    "svydesign(~cluster, strata = ~stratum, weights = ~weight, data = d)": FULL,
    "svydesign(~cluster, strata = ~stratum, fpc = ~frame, data = d)": {
        "stratum": "stratum",
        "cluster": "cluster",
        "fpc": "frame",
    },
    "postStratify(svydesign(~cluster, strata = ~stratum, weights = ~weight, data = d), ~owner, known)": FULL,
}
STATISTICS = {
    "svyby(~income, ~area, s, svymean, na.rm = TRUE)": {"outcome": "income"},
    "svyby(~as.numeric(income < 2), ~area, s, svymean, na.rm = TRUE)": {"outcome": "income < 2"},
    "svyby(~income, ~area, s, svyratio, denominator = ~members, na.rm = TRUE)": {
        "outcome": "income",
        "per": "members",
    },
    "svyby(~income, ~area + owner, s, svymean, na.rm = TRUE)": {"outcome": "income", "by": "owner"},
    "svyby(~income, ~area, s, svytotal, na.rm = TRUE)": {
        "outcome": "income",
        "statistic": "total",
        "unknown": "no",
    },
}
pytestmark = pytest.mark.filterwarnings("ignore::sae_bridge.AnalysisWarning")


def read(frame=None, **design):
    return sb.read_survey(households(1) if frame is None else frame, area="area", **FULL | design)


def test_every_statistic_and_design_equals_svyby(rscript, tmp_path):
    """With missing outcomes and areas, a subpopulation, and a stratum of one cluster."""
    frame = households(1).assign(one=1)
    frame.loc[5::41, "area"] = np.nan
    frame.to_csv(tmp_path / "d.csv", index=False)
    lines = [
        "library(survey); options(survey.lonely.psu = 'adjust'); d <- read.csv(commandArgs(TRUE))",
        "known <- data.frame(owner = 0:1, Freq = c(7000, 8000))",
        "cat(packageVersion('survey') >= '4.2', '\\n')",
    ]
    for design in DESIGNS:
        lines.append(f"s <- subset({design}, members > 1 & !is.na(area))")
        lines += [f"r <- {call}; cat(sprintf('%.15g', c(coef(r), SE(r))), '\\n')" for call in STATISTICS]
    recent, *answers = rscript("\n".join(lines), tmp_path / "d.csv").splitlines()
    cases = [(design, options) for design in DESIGNS for options in STATISTICS.values()]
    for (design, options), answer in zip(cases, answers, strict=True):
        known = {"post_strata": "owner", "post_totals": {0: 7000, 1: 8000}} if "known" in design else {}
        survey = sb.read_survey(frame, area="area", **DESIGNS[design])
        table = sb.estimate(survey, **options, where="members > 1", **known).table.dropna(subset="estimate")
        estimate, se = np.loadtxt(io.StringIO(answer)).reshape(2, -1)
        np.testing.assert_allclose(table["estimate"], estimate, rtol=1e-8, err_msg=f"{design} {options}")
        # Before 4.2, survey centred the lone cluster of a total on 0.
        if "TRUE" in recent or "statistic" not in options:
            np.testing.assert_allclose(
                table["se_design"], se, rtol=1e-8, atol=1e-12, err_msg=f"{design} {options}"
            )


@pytest.mark.parametrize(("what", "outcome"), [("income", "income"), ("poor", "income < 6557.143")])
def test_the_estimators_on_known_sizes_equal_sae(shared, what, outcome):
    folder = shared / "data/sae_examples"
    theirs = pd.read_csv(shared / "reference/sae/direct_pssynt_ssd.csv").query("what == @what")
    people, sizes = (sb.read_table(folder / name) for name in ("incomedata.rda", "sizeprov.rda"))
    by_education = (
        sb.read_table(folder / "sizeprovedu.rda").drop(columns="provlab").set_axis(["prov", *"0123"], axis=1)
    )
    weighted, plain = (sb.read_survey(people, area="prov", weight=weight) for weight in ("weight", False))
    table = sb.estimate(weighted, outcome, method=SIZED, sizes=by_education, post_strata="educ").table
    ht, synthetic, ssd = (table[table["method"] == name] for name in SIZED)
    without, replaced = (
        sb.estimate(plain, outcome, method=SIZED[0], sizes=s).table for s in (sizes[["prov", "Nd"]], None)
    )
    ours = {
        "ht": ht["estimate"],
        "ht_se": ht["se_design"],
        "pssynt": synthetic["estimate"],
        "ssd": ssd["estimate"],
        "ssd_weight": ssd["psi"],
        "srswor": without["estimate"],
        "srswor_se": without["se_design"],
        "srswr_se": replaced["se_design"],
    }
    for name, values in ours.items():
        np.testing.assert_allclose(values, theirs[name], rtol=1e-6, err_msg=name)


def test_a_means_honest_error_by_hand():
    # Area a has the variance 10/9 and b 40/9, on 9 degrees of freedom each. c has one record.
    frame = pd.DataFrame({"area": [*"a" * 10, *"b" * 10, "c"], "y": [4, 6] * 5 + [18, 22] * 5 + [9]})
    row = sb.estimate(sb.read_survey(frame, area="area"), "y").table.iloc[2]
    assert row["se_design"] == 0
    assert row["se"] == pytest.approx(5 / 3)
    assert row["upper"] == pytest.approx(9 + 2.085963 * 5 / 3)  # t on 20 degrees of freedom


def test_a_proportion_is_a_death_at_birth_in_disguise():
    frames = [
        households(seed).dropna().eval("poor = income < 2").eval("time = 20 - 20 * poor") for seed in (1, 2)
    ]
    design = {"area": "area", "region": "region", "auxiliary": "owner", **FULL}
    options = {
        "method": [*DESIGN_BASED, "smoothed"],
        "auxiliary_means": dict.fromkeys(range(10), 0.5),
        "psi": "auto",
    }
    ours = sb.estimate([sb.read_survey(frame, **design) for frame in frames], "poor", **options).table
    births = [sb.read_births(frame, time="time", event="poor", **design) for frame in frames]
    pd.testing.assert_frame_equal(
        ours[NUMBERS], sb.mortality(births, 1, risk="ecdf", **options).table[NUMBERS]
    )


def test_a_change_of_unit_changes_every_method_alike():
    surveys = [read(households(seed), region="region", auxiliary="members") for seed in (1, 2)]
    options = {"auxiliary_means": dict.fromkeys(range(10), 4.0), "alpha": "auto", "psi": "auto"}
    methods = [*DESIGN_BASED, "smoothed", "fay-herriot"]
    small, large = (
        sb.estimate(surveys, y, method=methods, **options).table for y in ("income", "income * 1e6")
    )
    np.testing.assert_allclose(small[NUMBERS] * 1e6, large[NUMBERS], rtol=1e-5, atol=1e-6)


def test_a_total_is_the_size_times_the_mean():
    sizes, methods = pd.Series(np.arange(1000.0, 2000, 100)), ["direct", "synthetic", "smoothed"]
    mean, total = (
        sb.estimate(read(), "income", statistic=name, method=methods, sizes=sizes).table
        for name in ("mean", "total")
    )
    np.testing.assert_allclose(total[NUMBERS], mean[NUMBERS].mul(np.tile(sizes, 3), axis=0))
    assert "rank" not in total


def test_the_whole_samples_total_is_on_the_scale_of_the_sizes(live_r):
    """Weights that average 1, as DHS's do, say nothing of how many people there are."""
    frame = households(1)
    survey, sizes = (
        read(frame.assign(weight=frame["weight"] / frame["weight"].mean())),
        np.arange(1000, 3000, 100),
    )
    table = pd.DataFrame({"area": np.tile(range(10), 2), "owner": np.repeat([0, 1], 10), "N": sizes})
    total = sb.estimate(survey, "income", statistic="total", by="owner", sizes=table)
    means = [
        np.average(own["income"], weights=own["weight"])
        for _, own in frame.dropna(subset="income").groupby("owner")
    ]
    np.testing.assert_allclose(total.overall["estimate"], np.multiply(means, [14_500, 24_500]))
    assert sb.cross_check(total).agrees


@pytest.mark.parametrize(("outcome", "older"), [("owner", "5 * owner"), ("income", "100 * income")])
def test_two_surveys_in_other_codes_or_units_are_refused(outcome, older):
    surveys = [read(households(2).eval(f"{outcome} = {older}")), read()]
    with pytest.raises(sb.InputError, match="codes or units differ"):
        sb.estimate(surveys, outcome, method="s1-direct")
    assert len(sb.estimate(surveys, f"I({outcome})", method="s1-direct").table) == 10


def test_a_z_score_in_hundredths():
    own, hundredths = (
        sb.read_survey(pd.DataFrame({"hw70": np.array([-2.5, -1, 0.5, -3]) * u})) for u in (1, 100)
    )
    for survey, outcome in [(hundredths, "hw70 < -200"), (hundredths, "hw70 / 100 < -2"), (own, "hw70 < -2")]:
        assert sb.estimate(survey, outcome).table["estimate"][0] == 0.5
    with pytest.raises(sb.InputError, match="100 times the z-score"):
        sb.estimate(hundredths, "hw70 < -2")


def test_row_numbers_are_no_covariates(tmp_path):
    table = pd.DataFrame({"area": range(10), "x": np.sqrt([3, 1, 4, 1, 5, 9, 2, 6, 5, 3])})
    table.to_csv(tmp_path / "x.csv")
    found = [
        sb.estimate(read(), "owner", method="smoothed", covariates=x) for x in (table, tmp_path / "x.csv")
    ]
    np.testing.assert_allclose(*(result.table["estimate"] for result in found))


def test_fay_herriot_stands_in_areas_of_one_cluster_or_no_case():
    """Rare cases, where a logit of each area's own proportion would be missing or biased."""
    random, errors = np.random.default_rng(1), []
    for _ in range(4):
        truth = 1 / (1 + np.exp(3 - random.normal(0, 0.6, 150)))
        area = np.repeat(np.arange(150), random.integers(1, 5, 150))
        cluster = np.repeat(np.arange(len(area)), 15)
        frame = pd.DataFrame(
            {
                "area": area[cluster],
                "cluster": cluster,
                "y": random.random(len(cluster)) < truth[area[cluster]],
            }
        )
        result = sb.estimate(sb.read_survey(frame, area="area", cluster="cluster"), "y", method="fay-herriot")
        table = result.table
        assert table["flag"].str.contains("no cases; one cluster").any()
        np.testing.assert_array_equal(table["estimate"], result.fit.table["estimate"])
        errors.append(
            [(table["estimate"] - truth).mean(), ((table["lower"] < truth) & (truth < table["upper"])).mean()]
        )
    bias, covered = np.mean(errors, axis=0)
    assert abs(bias) < 0.006  # a tenth of the mean, of which the sample's own error is 0.002
    assert covered > 0.9


def test_fay_herriot_takes_covariates_neighbours_and_unsampled_areas():
    covariates = pd.DataFrame({"area": range(12), "size": np.arange(12.0), "soil type": list("ab" * 6)})
    pairs = [(area, area + 1) for area in range(10)]
    result = sb.estimate(
        read(), "income", method="fay-herriot", covariates=covariates, neighbours=pairs, transform="log"
    )
    assert result.fit.rho is not None
    assert len(result.fit.coefficients) == 3
    assert result.table["estimate"].notna().all()
    assert result.table["flag"].iloc[-1].startswith("not sampled")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "name", "per": "members"}, "name holds categories"),
        ({"outcome": "incom"}, "Did you mean 'income'"),
        ({"outcome": "income", "statistic": "proportion"}, "Give a condition"),
        ({"outcome": "income", "statistic": "ratio"}, "denominator"),
        ({"outcome": "income", "per": "members", "statistic": "total"}, "Leave one out"),
        ({"outcome": "income", "per": "0 * members"}, "adds up to 0"),
        ({"outcome": "income", "where": "members"}, "must be a condition"),
        ({"outcome": "income", "where": "members > 99"}, "No record"),
        ({"outcome": "income", "where": "is.na(income)"}, "missing for every record"),
        ({"outcome": "owner", "method": "smoothed", "threshold": 25}, "give 0.25"),
        ({"outcome": "income", "method": "fay-herriot", "transform": "logit"}, "0 and 1"),
        ({"outcome": "members < 0", "method": "fay-herriot"}, "same in every record"),
        ({"outcome": "owner", "method": SIZED[0]}, "sizes"),
        ({"outcome": "owner", "method": SIZED[0], "sizes": dict.fromkeys(range(9), 900)}, "no row.*9"),
        (
            {"outcome": "owner", "method": SIZED[0], "sizes": dict(enumerate([0] + [900] * 9))},
            "no population for 0",
        ),
        ({"outcome": "income", "method": SIZED[1], "sizes": {0: 1}}, "post_strata"),
        (
            {"outcome": "income", "method": SIZED[2], "post_strata": "owner", "sizes": {0: 1}},
            "a column for each",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.estimate(read(households(1).assign(name="Ada")), **options)


def test_a_labelled_column_is_compared_by_its_codes_or_its_labels(shared):
    survey = sb.read_survey(shared / "data/dhs_model/births.dta")
    coded = sb.estimate(survey, "b5 == 0", where="v025 == 1 & v008 - b3 < 60")
    labelled = sb.estimate(survey, 'b5 == "no"', where='v025 == "urban" & v008 - b3 < 60')
    pd.testing.assert_frame_equal(coded.table[NUMBERS], labelled.table[NUMBERS])
    assert "v025 enters by its codes: 1 is urban, 2 is rural." in coded.notes


@pytest.fixture
def yes_and_no():
    """As in MICS, yes is 1 and no is 2."""
    columns = {"ill": [1, 1, 1, 2, 2, 8], "seen": [1, 2, 2, 2, 1, 1]}
    words = {1: "Yes", 2: "No", 8: "DK"}
    return sb.read_survey(labelled_frame(columns | {"bare": columns["seen"]}, {"ill": words, "seen": words}))


@pytest.mark.filterwarnings("error::sae_bridge.AnalysisWarning")
@pytest.mark.parametrize(
    ("outcome", "where", "share"),
    [("ill & !seen", None, 2 / 6), ("seen", "!ill", 1 / 2), ("ifelse(ill, 100, 0)", None, 60)],
)
def test_yes_and_no_are_true_and_false_whatever_their_codes(yes_and_no, outcome, where, share):
    assert sb.estimate(yes_and_no, outcome, where=where).table["estimate"][0] == pytest.approx(share)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [("100 * ill", "not 1 and 0"), ("ill & bare", "bare .* always true"), ("bare", "always 1 or 2")],
)
def test_codes_that_mislead_are_refused(yes_and_no, outcome, message):
    with pytest.raises(sb.InputError, match=message):
        sb.estimate(yes_and_no, outcome)


def test_a_mean_near_zero_is_not_flagged_for_its_cv():
    assert not sb.estimate(read(), "log(income) - 0.8").table["flag"].str.contains("CV").any()


def test_the_command_saves_no_record_and_repeats(tmp_path):
    frame = households(1)
    frame.to_csv(tmp_path / "d.csv", index=False)
    out = tmp_path / "out"
    first = [
        "estimate",
        tmp_path / "d.csv",
        "--area",
        "area",
        "--cluster",
        "cluster",
        "--weight",
        "weight",
        "--outcome",
        "income < 2",
    ]
    for command in ([*first, "--method", "direct,fay-herriot", "--out", out], ["rerun", out / "run.json"]):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, command)))
        assert stop.value.code == 0
    assert "Proportion with income &lt; 2" in (out / "report.html").read_text(encoding="utf-8")
    sb.estimate(read(frame), "income", method="fay-herriot").save(out)
    assert "not_stored" in json.loads((out / "run.json").read_text())["inputs"]["survey"]["inputs"]["source"]


def test_a_subpopulations_total_on_everyones_sizes_is_refused():
    """Each area has 20 women and 20 men, and each woman has 1, so the women's total is 20."""
    frame = pd.DataFrame({"area": list("aaaabbbb"), "woman": [0, 1] * 4, "y": 1, "w": 10})
    survey = sb.read_survey(frame, area="area", weight="w")
    with pytest.raises(sb.InputError, match="The sizes add up to 2 times"):
        sb.estimate(survey, "y", statistic="total", where="woman == 1", sizes={"a": 40, "b": 40})
    found = sb.estimate(survey, "y", statistic="total", where="woman == 1", sizes={"a": 20, "b": 20})
    assert list(found.table["estimate"]) == [20, 20]
    assert not any("The sizes add up" in note for note in found.notes)


def test_the_direct_error_of_a_clustered_mean_follows_the_areas_own_spread():
    """Four clusters of 25 independent records, so an area's true standard error is a tenth of its SD."""
    area, sd = np.repeat(np.arange(100), 100), np.where(np.arange(100) < 10, 3.0, 1.0)
    y = np.random.default_rng(1).normal(0, sd[area])
    frame = pd.DataFrame({"area": area, "cluster": np.arange(len(y)) // 25, "y": y})
    table = sb.estimate(sb.read_survey(frame, area="area", cluster="cluster"), "y").table
    true = sd[table["area"].astype(int)] / 10
    assert (table["se"] / true).groupby(true).mean().between(0.85, 1.2).all()


def test_fay_herriot_warns_of_the_bias_that_a_skewed_amount_gives_it():
    random, area = np.random.default_rng(1), np.repeat(np.arange(60), 30)
    truth = np.exp(random.normal(0, 0.4, 60))
    income, even = truth[area] * random.lognormal(-0.32, 0.8, 1800), 9 + random.normal(truth[area])
    survey = sb.read_survey(pd.DataFrame({"area": area, "income": income, "even": even}), area="area")
    with pytest.warns(sb.AnalysisWarning, match="transform='log'"):
        plain = sb.estimate(survey, "income", method="fay-herriot")
    assert plain.table["estimate"].mean() < 0.97 * truth.mean()
    for outcome, transform in (("income", "log"), ("even", None)):
        notes = sb.estimate(survey, outcome, method="fay-herriot", transform=transform).notes
        assert not any("too low" in note for note in notes)


def test_fay_herriot_doubts_moving_variances_only_where_they_bias_it():
    rng, area = np.random.default_rng(0), np.arange(2400) % 60
    risk = 1 / (1 + np.exp(3 - rng.normal(0, 1.2, 60)))
    people = pd.DataFrame({"area": area, "y": rng.random(2400) < risk[area]})
    survey = sb.read_survey(people, area="area", weight=None)
    logit = sb.estimate(survey, "y", method="fay-herriot", fit_method="reml")
    assert logit.table["estimate"].mean() == pytest.approx(people["y"].mean(), rel=0.01)
    assert not any("move with" in note for note in logit.notes)
    with pytest.warns(sb.AnalysisWarning, match="move with.*transform='logit'"):
        plain = sb.estimate(survey, "y", method="fay-herriot", transform="none")
    assert plain.table["estimate"].mean() < 0.9 * people["y"].mean()
    assert not any("smooth_variance" in note for note in plain.notes)


@pytest.mark.parametrize("correlation", [0.3, 0.9])
def test_the_direct_error_of_a_mean_follows_the_areas_own_clusters(correlation):
    """k clusters of m records with a variance of 1 give a mean with the variance (1 + ρ(m − 1))/(km)."""
    rng = np.random.default_rng(1)
    k, m = rng.choice([1, 1, 1, 3], 2000), rng.choice([3, 20], 2000)
    area = np.repeat(np.arange(2000), k)
    cluster = np.repeat(np.arange(len(area)), m[area])
    shared, own = rng.normal(size=len(area))[cluster], rng.normal(size=len(cluster))
    y = rng.normal(size=2000)[area[cluster]] + correlation**0.5 * shared + (1 - correlation) ** 0.5 * own
    frame = pd.DataFrame({"area": area[cluster], "cluster": cluster, "y": y})
    table = sb.estimate(sb.read_survey(frame, area="area", cluster="cluster"), "y").table
    true = np.sqrt((1 + correlation * (m - 1)) / (k * m))[table["area"].astype(int)]
    assert (table["se"] / true).groupby(true).mean().between(0.9, 1.1).all()


@pytest.mark.parametrize(("clusters", "doubted"), [(1, True), (2, False), (20, False)])
def test_a_model_doubts_areas_that_are_single_clusters(clusters, doubted):
    row = np.arange(600)
    y = np.random.default_rng(1).normal(row // 20 % 3)
    frame = pd.DataFrame({"area": row // 20, "cluster": row * clusters // 20, "y": y})
    found = sb.estimate(sb.read_survey(frame, area="area", cluster="cluster"), "y", method="smoothed")
    assert any("Most areas have one cluster" in note for note in found.notes) == doubted


def test_a_few_odd_rows_leave_the_error_of_a_clusters_outcome_alone():
    """Four clusters with an SD of 1 give a standard error of a half."""
    cluster = np.arange(40_000) // 25
    y = np.random.default_rng(1).normal(size=1600)[cluster]
    y[:3] += 0.1
    frame = pd.DataFrame({"area": cluster // 4, "cluster": cluster, "y": y})
    table = sb.estimate(sb.read_survey(frame, area="area", cluster="cluster"), "y").table
    assert table["se"].between(0.4, 0.7).all()

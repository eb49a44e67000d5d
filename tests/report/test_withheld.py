"""One respondent with a value of their own, who must be in no saved file."""

import base64
import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.rbridge.agreement import assemble
from sae_bridge.rbridge.check import Check
from sae_bridge.rbridge.session import Answer
from sae_bridge.report.maps import estimate_and_uncertainty
from sae_bridge.report.run.saving import write
from sae_bridge.report.story import findings, layers_of
from sae_bridge.withholding import hidden_areas

PLANTED = 4321.75
SIZES = {"A": 40, "B": 12, "C": 30, "D": 25, "E": 35, "F": 20, "G": 28, "H": 33, "Tiny": 1}
REGIONS = dict(zip(SIZES, "NNNSSSWWN", strict=True))


def people(value=PLANTED, seed=1, regions=REGIONS):
    random, area = np.random.default_rng(seed), np.repeat(list(SIZES), list(SIZES.values()))
    x = random.normal(size=len(area))
    income = 2000 + 100 * x + 150 * (pd.factorize(area)[0] % 4) + random.normal(0, 200, len(area))
    frame = pd.DataFrame({"area": area, "x": x, "income": np.where(area == "Tiny", value, income)})
    return frame.assign(region=frame["area"].map(regions), sex=np.resize(["f", "m"], len(area)))


def survey(**changes):
    return sb.read_survey(people(**changes), area="area", region="region")


def moved(value):
    """The planted value changes, but not the sum over Tiny and B, which is withheld with it."""
    frame = people(value)
    frame.loc[frame["area"] == "B", "income"] -= (value - PLANTED) / SIZES["B"]
    return frame


def text_of(folder):
    """Every file, with the workbook unzipped and the page's drawings decoded."""
    parts = [path.read_bytes() for path in folder.iterdir() if path.suffix in (".csv", ".html", ".json")]
    drawings = re.findall(rb"svg\+xml;base64,([\w+/=]+)", b"".join(parts))
    with zipfile.ZipFile(folder / "estimates.xlsx") as book:
        parts += [*map(book.read, book.namelist()), *map(base64.b64decode, drawings)]
    return b"".join(parts).decode(errors="ignore")


def has_planted(folder):
    return bool(re.search(r"(?<![\d.])(4,?321\.[78]|4,322\b)", text_of(folder)))


def withheld(table, by="area"):
    return sorted(set(table[by][table["flag"].str.contains("withheld")]))


def spells():
    random = np.random.default_rng(2)
    frame = pd.DataFrame({"time": random.exponential(3000, 120).round(2), "dead": random.random(120) < 0.8})
    frame = frame.assign(job=np.repeat(["a", "b", "c"], [50, 30, 40]), sex=np.resize(["f", "m"], 120))
    frame.loc[0, ["time", "dead", "job"]] = PLANTED, True, "judge"
    return frame.assign(mother=[f"mother-{k // 3}" for k in range(120)])


def direct_estimates(value=PLANTED):
    table = people(value).groupby("area", as_index=False).agg(y=("income", "mean"), n=("x", "size"))
    return table.assign(v=200**2 / table["n"], size=100.0)


def area_model(value=PLANTED):
    options = {"variance": "v", "area": "area", "sample_size": "n", "smooth_variance": True}
    return sb.fay_herriot("y ~ 1", direct_estimates(value), **options)


def unit_model(frame):
    means = pd.DataFrame({"area": list(SIZES), "x": 0.0, "size": 50})
    return sb.nested_error("income ~ x", frame, area="area", means=means, size="size", draws=20)


KINDS = {
    "estimate": lambda: sb.estimate(survey(), "income", method=["direct", "smoothed", "fay-herriot"]),
    "groups": lambda: sb.estimate(survey(), "income", by="sex"),
    "group of one": lambda: sb.estimate(sb.read_survey(people()), "income", by="area"),
    "where": lambda: sb.estimate(survey(), "income", where="area == 'Tiny'"),
    "fay-herriot": lambda: area_model().benchmark("size"),
    "nested error": lambda: unit_model(people()),
    "survival": lambda: sb.analyse_survival("job", spells(), time="time", event="dead", models=["weibull"]),
    "study": lambda: sb.study(survey(), "income", draws=4, n=200, methods=["direct", "synthetic"]),
    "cross-validation": lambda: sb.cross_validate(survey(), "income", methods=["synthetic", "smoothed"]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_saved_file_has_the_value(kind, tmp_path):
    result = KINDS[kind]()
    before = {name: table.copy() for name, table in result.tables().items()}
    folder = result.save(tmp_path)
    assert not has_planted(folder)
    assert "fewer than 3 records is withheld" in (folder / "report.html").read_text(encoding="utf-8")
    assert not re.search(r">[^<]*\bnan\b", (folder / "report.html").read_text(encoding="utf-8"))
    for name, table in result.tables().items():
        pd.testing.assert_frame_equal(table, before[name])


def test_suppress_sets_the_threshold(tmp_path, no_pictures):
    result = sb.estimate(survey(), "income")
    assert has_planted(result.save(tmp_path / "all", suppress=0))
    folder = result.save(tmp_path / "more", suppress=26)
    assert withheld(pd.read_csv(folder / "estimates.csv")) == ["B", "C", "D", "F", "Tiny"]
    assert json.loads((folder / "run.json").read_text())["report"]["suppress"] == 26
    with pytest.raises(sb.InputError, match="suppress"):
        result.save(tmp_path / "none", suppress=-1)


def test_a_result_without_small_cells_is_saved_as_it_is():
    result = sb.estimate(survey(), "income", where="area != 'Tiny'")
    assert result.withheld() is result


@pytest.mark.parametrize(
    ("n", "region", "areas", "regions"),
    [
        ([1, 9, 5, 7], [0, 0, 0, 1], [0, 2], []),
        ([1, 2, 5, 7], [0, 0, 0, 1], [0, 1], []),
        ([1, 9, 5, 7], [0, 1, 1, 2], [0, 3], [0, 2]),
        ([1, 9, 5, 20], [0, 1, 1, 2], [0, 2], [0, 1]),
        ([0, 3, 5, 7], [0, 0, 0, 1], [], []),
    ],
)
def test_no_total_gives_a_small_cell_back(n, region, areas, regions):
    found = hidden_areas(np.array(n), 3, np.array(region))
    assert [np.flatnonzero(hidden).tolist() for hidden in found] == [areas, regions]


@pytest.mark.parametrize("statistic", ["mean", "total"])
def test_the_saved_estimates_are_the_same_for_another_value(statistic):
    sizes = pd.Series(SIZES) * 10 if statistic == "total" else None
    one, other = (
        sb.estimate(
            sb.read_survey(moved(value), area="area", region="region"),
            "income",
            statistic=statistic,
            sizes=sizes,
            method=["direct", "synthetic", "composite"],
        ).withheld()
        for value in (PLANTED, 100.0)
    )
    assert withheld(one.table) == ["B", "Tiny"]
    for name in ("table", "regions", "overall"):
        columns = [getattr(result, name).filter(["estimate", "direct"]) for result in (one, other)]
        pd.testing.assert_frame_equal(*columns)


def test_a_model_predicts_a_withheld_area_as_unsampled():
    saved = sb.estimate(survey(), "income", method="smoothed").withheld().table.set_index("area")
    frame = people().query("area not in ('B', 'Tiny')")
    areas = pd.DataFrame({"area": list(SIZES), "region": list(REGIONS.values())})
    rest = sb.estimate(sb.read_survey(frame, area="area"), "income", method="smoothed", areas=areas)
    assert saved["estimate"]["Tiny"] == pytest.approx(rest.table.set_index("area")["estimate"]["Tiny"])
    assert saved["flag"]["Tiny"].startswith("withheld; predicted without its own records")


def test_an_unsampled_area_does_not_show_its_small_region():
    areas = pd.DataFrame({"area": [*SIZES, "Empty"], "region": [*"NNNSSSWW", "X", "X"]})
    result = sb.estimate(sb.read_survey(people(), area="area"), "income", method="synthetic", areas=areas)
    assert (result.table["estimate"] == PLANTED).sum() == 2
    assert not (result.withheld().table["estimate"] == PLANTED).any()


def test_each_survey_counts_by_itself():
    newer = people(seed=2).replace({"area": {"H": "Tiny"}, "income": {PLANTED: 2000.0}})
    surveys = [sb.read_survey(frame, area="area") for frame in (people(), newer)]
    table = sb.estimate(surveys, "income", method=["direct", "s2-direct"]).withheld().table
    assert withheld(table[table["method"] == "direct"]) == []
    assert withheld(table[table["method"] == "s2-direct"]) == ["B", "Tiny"]


def test_the_counts_of_cases_give_no_status_back():
    saved = sb.estimate(survey(), "income > 2200").withheld()
    rest = saved.table.dropna(subset="cases")
    assert saved.overall["n"].item() - rest["n"].sum() == 1 + SIZES["B"]


def test_fay_herriot_is_saved_without_the_direct_estimate():
    one, other = (area_model(value).withheld() for value in (PLANTED, 100.0))
    assert withheld(one.table) == ["Tiny"]
    for name, table in one.tables().items():
        pd.testing.assert_frame_equal(table, other.tables()[name])


def test_nested_error_is_saved_without_a_lone_record():
    one, other = (unit_model(people(value)) for value in (PLANTED, 100.0))
    assert one.table["direct"].iloc[-1] == PLANTED
    assert withheld(one.withheld().table) == ["Tiny"]
    for name, table in one.withheld().tables().items():
        pd.testing.assert_frame_equal(table, other.withheld().tables()[name])


def test_the_fit_within_estimate_is_withheld_with_it(tmp_path, no_pictures):
    result = sb.estimate(survey(), "income", method="fay-herriot")
    assert not has_planted(result.fit.save(tmp_path))
    assert withheld(pd.read_csv(tmp_path / "estimates.csv").fillna({"flag": ""})) == ["B", "Tiny"]


def test_a_command_is_told_that_the_saved_model_differs(tmp_path, no_pictures):
    for fit in (area_model(), unit_model(people())):
        assert "differ from the printed ones" in write(fit, tmp_path).notes[0]


def test_survival_withholds_a_category_of_one():
    options = {"time": "time", "event": "dead"}
    described = sb.describe_survival("job * sex", spells(), **options).withheld()
    assert {"b", "judge", "judge:f"} <= set(withheld(described.table, "group"))
    assert PLANTED not in described.curves["time"].to_numpy()
    fit = sb.survival_model("job + sex", spells(), **options).withheld()
    assert withheld(fit.coefficients, "term") == ["job[judge]"]
    first = sb.survival_model("job + sex", spells().replace("judge", "0"), model="weibull", **options)
    assert first.withheld().coefficients.dropna(subset="estimate")["term"].tolist() == ["sex[m]"]


def test_the_horizon_is_not_a_withheld_time():
    shorter = spells().query(f"time <= {PLANTED}")
    saved = sb.describe_survival("job", shorter, time="time", event="dead").withheld()
    assert set(saved.restricted_means["horizon"]) == {4300}


def checked(result, wrong=False):
    """A check of the estimates, as R would return it."""
    table = result.table[["area", "estimate"]].set_axis(["where", "python"], axis=1)
    table = table.assign(quantity="estimate", r=table["python"] + wrong, difference=-1.0 * wrong)
    table = table.assign(tolerance=1e-6, agrees=np.logical_not(wrong), reference="survey", independent=True)
    events = pd.DataFrame({"kind": ["version"], "text": ["R version 4.5"]})
    return assemble([Check()], [Answer(table, events)], result, None)


def test_the_check_in_r_keeps_its_verdict_but_not_the_value(live_r, tmp_path, no_pictures):
    result = sb.estimate(survey(), "income")
    saved = pd.read_csv(result.save(tmp_path, check=checked(result)) / "cross_check.csv")
    assert saved["agrees"].all()
    assert saved.dropna(subset="python")["where"].tolist() == list("ACDEFGH")


def test_a_check_saved_by_itself_withholds_what_its_result_does(live_r, tmp_path, no_pictures):
    check = checked(sb.estimate(survey(), "income"))
    saved = pd.read_csv(check.save(tmp_path) / "estimates.csv")
    assert saved.dropna(subset=["python", "r"], how="all")["where"].tolist() == list("ACDEFGH")
    assert not has_planted(tmp_path)
    assert has_planted(check.save(tmp_path, suppress=0))
    # This model's table of direct estimates was given in memory, so run.json could hold it.
    assert not has_planted(checked(area_model()).save(tmp_path))


def test_a_disagreement_on_a_withheld_value_is_told_without_it(live_r):
    result = sb.estimate(survey(), "income")
    saved = checked(result, wrong=result.withheld().table["estimate"].isna()).withheld()
    assert "The values are withheld. One is of estimate." in saved.verdict()
    assert not saved.worst()["agrees"].item()
    assert "nan" not in repr(saved)


@pytest.mark.parametrize(
    ("analysis", "marked"),
    [(area_model, ["Tiny"]), (lambda: sb.estimate(survey(), "income", method="smoothed"), ["B", "Tiny"])],
)
def test_a_withheld_area_that_is_predicted_is_dotted_on_the_map(analysis, marked):
    lead = layers_of(analysis().withheld())[0]
    marks = estimate_and_uncertainty(lead)[0].marks
    assert marks.index[marks == "unsampled"].tolist() == marked
    assert "no sample" not in " ".join(findings(lead, "estimates"))


def test_a_saved_check_has_no_value_of_one_person(live_r):
    check = sb.cross_check(sb.survival_model("sex", spells(), time="time", event="dead"))
    personal = check.table["quantity"].str.contains("martingale|deviance|predicted survival")
    assert check.table["python"][personal].notna().any()
    assert check.withheld().table.loc[personal, ["python", "r"]].isna().all(axis=None)


def test_frailties_are_not_saved():
    fit = sb.survival_model("sex", spells(), time="time", event="dead", frailty="mother")
    assert set(fit.tables()) - set(fit.withheld().tables()) == {"frailties"}


@pytest.fixture(scope="module")
def births():
    """The one child of Tiny died."""
    random, area = np.random.default_rng(3), np.append(np.repeat(list("ABCD"), [300, 200, 250, 350]), "Tiny")
    born, died = (
        np.append(random.integers(1280, 1399, 1100), 1380),
        np.append(random.random(1100) < 0.1, True),
    )
    frame = {"area": area, "v008": 1400, "b3": born, "b5": 1 - died, "b7": np.where(died, 0, np.nan)}
    return sb.read_births(pd.DataFrame(frame), area="area", weight=False, cluster=False, stratum=False)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda b: sb.mortality(b, "nmr", method=["direct", "smoothed"]),
        lambda b: sb.mortality_curve(b, [1, 12]),
        lambda b: sb.mortality_trend(b, "nmr", method="direct"),
        lambda b: sb.mortality_trend(b, "nmr", step=5),
    ],
)
def test_mortality_withholds_one_death(births, analysis, tmp_path):
    folder = analysis(births).save(tmp_path)
    table = pd.read_csv(folder / "estimates.csv").fillna({"flag": ""})
    assert withheld(table) == ["B", "Tiny"]
    assert table[table["area"] == "Tiny"].filter(["deaths", "direct"]).fillna(0).eq(0).all(axis=None)

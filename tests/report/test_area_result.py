"""What every result by area gets from `AreaResult`, and the type of its codes."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.provenance import Call
from sae_bridge.rbridge.bridge import checks_of
from sae_bridge.result import About, AreaResult, Estimand


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Literacy(AreaResult):
    def about(self):
        return About(estimands=[Estimand("Literacy", unit="%", per=100)])


def test_a_new_analysis_needs_only_to_say_what_it_estimates(hostile, squares, tmp_path):
    estimate = np.array([0.9, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.777])
    table = pd.DataFrame({"area": hostile, "estimate": estimate, "se": 0.04, "n": [*range(60, 53, -1), 2]})
    table = table.assign(lower=estimate - 0.08, upper=estimate + 0.08)
    result = Literacy(table=table, notes=(), call=Call("estimate", {}, {}))
    folder = result.save(tmp_path, map=squares)

    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "run from 10.0% (2.0% to 18.0%, unreliable) in =1+1 to 90.0% (82.0% to 98.0%)" in page
    assert "the median area (35.0%)" in page
    assert "77.7" not in page
    # The next smallest area goes with the one of two records.
    assert list(pd.read_csv(folder / "estimates.csv")["flag"] == "withheld") == [False] * 6 + [True] * 2
    assert {"map.png", "estimates.gpkg", "estimates.xlsx"} <= {path.name for path in folder.iterdir()}
    assert result.plot().axes[0].get_xlabel() == "Literacy, %, with 95% interval"
    assert "77.7" in result.summary()
    assert [(h.what, h.count) for h in checks_of(result)[0].headlines] == [("estimates by area", 8)]


@pytest.fixture
def records():
    """Areas 1 to 9 of 30 records, and area 10 of one record in each group."""
    random, d = np.random.default_rng(1), np.r_[np.repeat(np.arange(1, 10), 30), 10, 10]
    x = random.normal(size=len(d))
    y = x + d / 3 + random.normal(size=len(d))
    return pd.DataFrame({"d": d, "r": d % 3 + 1, "g": np.arange(len(d)) % 2 + 1, "x": x, "y": y})


def given(frame, form, tmp_path):
    if form == "frame":
        return frame
    if form == "categorical":
        return frame.astype({"d": "category"})
    path = tmp_path / f"{len(frame)}.{form}"
    frame.to_csv(path, index=False) if form == "csv" else frame.to_stata(path, write_index=False)
    return path


@pytest.mark.parametrize(
    ("form", "code"),
    [
        ("frame", int),
        ("csv", int),
        ("dta", int),
        ("categorical", int),
        ("frame", str),
        ("dta", str),
        ("csv", "{:03}".format),
    ],
)
def test_codes_come_back_as_they_were_given(records, form, code, tmp_path):
    records[["d", "r", "g"]] = records[["d", "r", "g"]].map(code)
    means = records.groupby("d", as_index=False)[["x", "y"]].mean().assign(v=0.1, people=100)
    by_record, by_area = given(records, form, tmp_path), given(means, form, tmp_path)
    survey = sb.read_survey(by_record, area="d", region="r")
    result = sb.estimate(survey, "y", method=["direct", "fay-herriot"])
    fit = sb.fay_herriot("y ~ x", by_area, variance="v", area="d")
    nested = sb.nested_error("y ~ x", by_record, area="d", means=by_area, draws=0)
    tables = [result.table, result.withheld().table, result.areas, result.fit.table, nested.table]
    tables += [nested.residuals(), fit.table, fit.diagnostics(), fit.predict(by_area), fit.exceedance(1)]
    for table in [*tables, fit.benchmark("people").table]:
        assert len(table.merge(means, left_on="area", right_on="d")) == len(table)
    assert set(result.table["region"]) == set(result.regions["region"]) == set(records["r"])


def test_numbered_groups_keep_their_type_and_are_still_withheld(records):
    result = sb.estimate(sb.read_survey(records, area="d"), "y", by="g")
    assert result.table["group"].dtype == result.gaps["reference"].dtype == "int64"
    assert set(result.gaps["area"]) == {"Whole sample", *range(1, 11)}
    saved = result.withheld()
    assert saved.table.query("area == 10 and group in [1, 2]")["flag"].tolist() == ["withheld"] * 2
    assert saved.gaps.loc[saved.gaps["area"] == 10, "gap"].isna().tolist() == [True]


def test_a_trend_keeps_the_codes_of_areas_and_regions(country):
    rows = country.births[1].records.assign(area=lambda rows: rows["area"].cat.codes + 1)
    rows = rows.assign(region=rows["area"] % 2 + 101)[
        ["area", "region", "time", "event", "birth", "interview"]
    ]
    rows.loc[0, ["area", "region"]] = 99, 101
    trend = sb.mortality_trend(sb.read_births(rows, **{name: name for name in rows}), method="direct", step=2)
    assert set(trend.table["area"]) == set(trend.change()["area"]) == set(rows["area"])
    assert set(trend.table["region"]) == set(trend.regions["area"]) == {101, 102}
    assert len(trend.plot("areas", areas=[1, 2]).axes) == 2


@pytest.mark.parametrize("code", [int, str])
def test_a_study_keeps_the_codes_and_its_summary_is_a_table_and_a_method(records, code):
    survey = sb.read_survey(records.assign(d=records["d"].map(code)), area="d")
    methods = ["direct", {"own": lambda drawn: sb.estimate(drawn, "y")}]
    study = sb.study(survey, "y", n=150, draws=2, methods=methods)
    held_out = sb.cross_validate(survey, "y", methods=["direct", "synthetic"])
    for table in (study.table, study.areas, study.estimates(1), held_out.table, held_out.held_out):
        assert set(table["area"]) == set(map(code, range(1, 11)))
    assert study.withheld().table.set_index("area").loc[code(10), "truth"].isna().all()
    direct, own = study.summary["rmse"]
    assert own == pytest.approx(direct)
    for result in (study, pickle.loads(pickle.dumps(replace(held_out)))):
        assert type(result.summary[["method"]]) is pd.DataFrame
        assert repr(result.summary()) == repr(result)

"""Awkward surveys get a flagged result, or a message that names the cause."""

from dataclasses import replace

import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.mortality.trend.inputs import DISTANT, NO_EXPOSURE
from sae_bridge.analyses.mortality.trend.tables import NO_OWN_EXPOSURE, NOT_IN_EVERY_SURVEY
from sae_bridge.cli import main
from sae_bridge.estimators.flags import NOT_SAMPLED


def read(frame, **more):
    return sb.read_births(frame, **{"area": "sdist", "region": "v024"} | more)


def years_with(flag, table):
    return sorted(set(table.loc[flag.on(table["flag"]), "year"]))


@pytest.mark.parametrize("method", ["smoothed", "direct"])
def test_surveys_with_no_years_in_common(history, method):
    old = history.older.assign(b3=history.older["b3"] - 120, v008=history.older["v008"] - 120)
    found = sb.mortality_trend([read(old), read(history.newer)], years=(1992, 2021), method=method, step=1)
    assert any("in common: one ends in 2007, and the other starts in 2009" in note for note in found.notes)
    table = found.overall.set_index("year", drop=False)
    assert years_with(NO_EXPOSURE, table) == [1992, 1993, 2008]
    assert table["estimate"].loc[:1993].isna().all()
    assert table["estimate"].loc[2008:2008].notna().all() == (method == "smoothed")


def test_a_renamed_area_an_unsampled_one_and_an_island(history):
    old_name = history.areas["area"][0]
    newer = history.newer.assign(sdist=history.newer["sdist"].cat.rename_categories({old_name: "Newtown"}))
    surveys = [read(history.older), read(newer)]
    found = sb.mortality_trend(surveys, method="direct", years=(2013, 2022))
    assert any("Newtown" in note and old_name in note and "rename" in note for note in found.notes)
    assert set(found.table.loc[NOT_IN_EVERY_SURVEY.on(found.table["flag"]), "area"]) == {old_name, "Newtown"}
    assert years_with(NO_OWN_EXPOSURE, found.table) == [2018]
    with pytest.raises(sb.InputError, match="Newtown"):
        sb.mortality_trend(surveys, areas=history.areas)

    areas = pd.concat(
        [history.areas[["area", "region"]], pd.DataFrame({"area": ["Isle"], "region": ["Sea"]})]
    )
    links = history.neighbours
    table = sb.mortality_trend(history.births[-1], areas=areas, neighbours=links, years=(2020, 2020)).table
    assert NOT_SAMPLED.on(table["flag"]).tolist() == [False] * 9 + [True]
    assert table["cv"].iloc[-1] > table["cv"].iloc[:-1].max()


def test_children_who_are_in_two_surveys_are_refused_but_not_ids_that_recur(history):
    older, newer = (frame.assign(child=range(len(frame))) for frame in (history.older, history.newer))
    found = sb.mortality_trend([read(older, id="child"), read(newer, id="child")], method="direct")
    plain = sb.mortality_trend([read(older), read(newer)], method="direct")
    pd.testing.assert_frame_equal(found.table, plain.table)
    again = older[::2].assign(v008=older["v008"] + 24)
    with pytest.raises(sb.InputError, match="would count twice"):
        sb.mortality_trend([read(older, id="child"), read(again, id="child")], method="direct")


def test_distant_years_are_used_only_when_asked_for():
    births = sb.simulate_country(districts=2, regions=1, births=500, clusters=20, history=25).births[-1]
    assert sb.mortality_trend(births, "nmr", method="direct", step=1).overall["year"].min() == 2002
    assert years_with(DISTANT, sb.mortality_trend(births, "nmr", years=(1999, 2005)).overall) == [
        1999,
        2000,
        2001,
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"years": (2019, 2000)}, "earlier year first"),
        ({"years": 2010}, "first and the last year"),
        ({"years": (1980, 1990)}, "ends before the first birth"),
        ({"years": (2025, 2029), "method": "direct"}, "surveys cover 2009 to 2022"),
        ({"indicator": 120}, "follows children to 60 months"),
        ({"benchmark": "nations"}, "Did you mean 'nation'"),
        ({"benchmark": 0.05}, "national rates by year"),
        ({"benchmark": {2015: 80}}, "must be probabilities"),
        ({"benchmark": {1950: 0.2}}, "lie outside those of the trend"),
        ({"sizes": {"Nowhere": 1}}, "no row in sizes"),
    ],
)
def test_bad_options_are_named(history, options, words):
    with pytest.raises(sb.InputError, match=words):
        sb.mortality_trend(history.births[-1], **options)


def test_surveys_that_cannot_bear_a_trend(history):
    frame = history.newer
    undated = sb.read_births(pd.DataFrame({"t": [1, 20, 30], "d": [1, 0, 0]}), time="t", event="d")
    for births, words in [
        (undated, "needs the months of birth and interview"),
        (frame, "must come from read_births"),
        ([history.births[0]] * 2, "same records"),
        (read(frame.query("v008 - b3 < 30")), "no child was observed"),
    ]:
        with pytest.raises(sb.InputError, match=words):
            sb.mortality_trend(births)


@pytest.mark.parametrize(("years", "words"), [((1990, 2010), "not among"), ((2015, 2010), "earlier first")])
def test_a_change_needs_two_of_the_years(trend, years, words):
    with pytest.raises(sb.InputError, match=words):
        trend.change(*years)


def test_progress_is_shown_when_asked_for(history, capsys):
    sb.mortality_trend(history.births[-1], progress=True)
    assert "Drawing rates" in capsys.readouterr().err


def test_the_command_saves_a_report_that_can_be_repeated(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sb.simulate_country(districts=4, regions=2, births=600, clusters=24, history=12).save(".")
    pd.DataFrame({"year": [2018, 2020], "u5mr": [0.12, 0.08]}).to_csv("un.csv", index=False)
    first = "trend newer.dta older.dta --area sdist --areas areas.csv --years 2018-2020 --benchmark un.csv"
    for line in (f"{first} --map districts.geojson --out one", "rerun one/run.json"):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        assert not stop.value.code
    assert "identical to those of the saved run" in capsys.readouterr().out
    page = (tmp_path / "one/report.html").read_text(encoding="utf-8")
    assert "was 120 (" in page
    assert all(words in page for words in ("by region", "side by side", "Change in under-five", "Mercer LD"))


def test_no_saved_rate_gives_back_that_of_an_area_of_two_births(history):
    """A region's rate less those of its other areas would be the small area's own."""
    frame = history.newer.astype({"sdist": str})
    frame.loc[frame.index[frame["b7"] == 0][:2], "sdist"] = "Tiny"
    found = sb.mortality_trend(read(frame), ["nmr", "imr"], years=(2018, 2021), step=2)
    saved = replace(found, **found._withheld(5)).tables()
    home = found.table.query("area == 'Tiny'")["region"].iloc[0]
    others = frame[(frame["v024"] == home) & (frame["sdist"] != "Tiny")]["sdist"]
    hidden = {"Tiny", others.value_counts().idxmin()}
    for name, column in [
        ("estimates", "estimate"),
        ("projection", "estimate"),
        ("change", "annual_reduction"),
    ]:
        assert saved[name][column].isna().tolist() == saved[name]["area"].isin(hidden).tolist()


def test_a_survey_that_lost_its_deaths_disagrees_with_the_others(history):
    surveys = [read(history.older), read(history.newer.query("b5 == 'yes'"))]
    with pytest.warns(sb.AnalysisWarning, match="disagree about"):
        sb.mortality_trend(surveys, method="direct")

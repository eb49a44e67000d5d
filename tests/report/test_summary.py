import html
import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure

import sae_bridge as sb
from sae_bridge.report import style
from sae_bridge.report.maps import Atlas, map_rows
from sae_bridge.report.page import attention
from sae_bridge.report.story import findings, layers_of, story_of

JUNE_2015 = 12 * 115 + 6


def layers(result):
    return layers_of(result)


def story(result):
    return story_of(result)


@pytest.fixture(scope="module")
def table():
    """Ten births a month for ten years in each area. Of each ten, so many die in their first month."""
    dead = {"High": 4, "Middle": 2, "Low": 1}
    rows = [
        (area, JUNE_2015 - ago, JUNE_2015, k >= deaths, 0 if k < deaths else None, ["poor", "rich"][k % 2])
        for area, deaths in dead.items()
        for ago in range(120)
        for k in range(10)
    ]
    frame = pd.DataFrame(rows, columns=["district", "born", "seen", "alive", "died", "wealth"])
    return frame.assign(wealth=pd.Categorical(frame["wealth"], ["rich", "poor"]))


def read(table, **options):
    return sb.read_births(
        table, birth="born", interview="seen", alive="alive", age_at_death="died", **options
    )


@pytest.fixture(scope="module")
def rates(table):
    return sb.mortality(read(table, area="district"), ["u5mr", "imr"])


def test_births_are_those_of_the_period_and_n_the_children_exposed(rates, table):
    under_five = rates.table.query("indicator == 'u5mr'")
    assert list(under_five["births"]) == [600] * 3
    assert (under_five["n"] > 900).all()
    assert list(rates.overview().tables["Whole sample, direct"]["births"]) == ["1,800"] * 2
    by_wealth = sb.mortality(read(table, area="district", keep=["wealth"]), by="wealth")
    assert set(by_wealth.table["births"]) == {300}


@pytest.mark.parametrize(
    ("options", "years"),
    [({}, "2010–2015"), ({"before": 24}, "2008–2013"), ({"period_end": "2013-01", "period": 12}, "2012")],
)
def test_the_finding_gives_the_calendar_years(table, options, years):
    told = story(sb.mortality(read(table), "nmr", **options))
    assert told.when == years
    assert f" in {years}, " in told.findings[0]
    assert "The SDG target is 12." in told.findings[0]


def test_only_areas_clearly_above_need_attention(rates):
    listed = attention(layers(rates)[0], layers(rates))
    assert [row.name for row in listed.rows] == ["High"]
    assert listed.headings == ["Area", "Under-five mortality", "Infant mortality"]


@pytest.mark.parametrize("how", [{"by": "wealth"}, {"area": "wealth"}])
def test_groups_are_no_areas_and_keep_their_order(table, how):
    births = read(table, area=how.get("area"), keep=["wealth"])
    result = sb.mortality(births, "imr", by=how.get("by"))
    told = story(result)
    assert "area" not in " ".join([told.title, *told.findings])
    # The poor have the higher rate.
    assert [label.get_text() for label in result.plot().axes[0].get_yticklabels()] == ["rich", "poor"]


def test_thresholds_are_by_indicator_and_a_map_of_one_colour_is_a_sentence(country):
    result = sb.mortality(
        country.births[1], ["imr", "u5mr", "nmr"], method="smoothed", threshold={"imr": 1e-4}
    )
    assert list(result.table.groupby("indicator", sort=False)["threshold"].max()) == [1e-4, 0.025, 0.012]
    infant, under_five, _ = layers(result)
    said = "The chance of being above 0.1 per 1,000 is at least 90% in every area."
    assert said in findings(infant, "estimates")
    assert "the SDG target of 25 per 1,000" in " ".join(findings(under_five, "estimates"))
    atlas = Atlas.of([infant], country.map, None, None)
    assert not [row for row in map_rows(atlas, [infant], alone=True) if "threshold" in row.title]
    with pytest.raises(sb.InputError, match="threshold names 'cmr'"):
        sb.mortality(country.births[1], "imr", method="smoothed", threshold={"cmr": 0.02})


def test_a_proportion_is_a_percentage(table):
    result = sb.estimate(sb.read_survey(table, area="district"), "alive")
    assert story(result).findings[0].startswith("Proportion alive was 76.7% (95% interval")  # 23 of 30


@pytest.fixture(scope="module")
def folder(country, hostile, tmp_path_factory):
    result = sb.mortality(country.births, ["imr", "u5mr"], method="s2-direct")
    return result, result.save(tmp_path_factory.mktemp("rates"), map=country.map, title=hostile[1])


def test_every_indicator_has_its_map_and_findings_under_plain_headings(folder):
    pictures = {path.name: path.read_bytes() for path in folder[1].glob("*.png")}
    assert pictures.keys() == {"map.png", "map-imr.png", "map-u5mr.png"}
    assert pictures["map.png"] == pictures["map-imr.png"] != pictures["map-u5mr.png"]
    page = html.unescape((folder[1] / "report.html").read_text(encoding="utf-8"))
    assert page.count("Across 24 areas") == 2
    assert "All indicators by area" in page
    assert not [name for name in re.findall("<button>(.*?)</button>", page) if "_" in name or name.islower()]
    notes = [note.partition("survey: ")[2] or note for note in re.findall("<li>(.*?)</li>", page)]
    assert len(notes) == len(set(notes))


def test_the_workbook_shows_rounded_numbers_and_holds_exact_ones(folder):
    result, book = folder[0], openpyxl.load_workbook(folder[1] / "estimates.xlsx")
    sheet = book.active
    assert (sheet.title, sheet["A1"].value, sheet["A1"].data_type) == ("summary", "=1+1", "s")
    cells = next(column[4:] for column in sheet.columns if str(column[3].value).startswith("Under-five"))
    exact = result.table.query("indicator == 'u5mr'")["estimate"]
    np.testing.assert_allclose(np.array([cell.value for cell in cells], float), 1000 * exact, 1e-14)
    assert cells[0].number_format == "#,##0"
    assert book.worksheets[0]["B2"].number_format.startswith("#,##0.000")


def test_a_notebook_table_is_rounded(fit):
    cells = re.findall("<td>(.*?)</td>", fit._repr_html_())
    assert f"{fit.table['estimate'][0]:.4g}" in cells
    assert not [cell for cell in cells if re.search(r"[1-9]\d{4}", cell.replace(".", ""))]


@pytest.mark.usefixtures("no_pictures")
def test_a_rerun_keeps_the_title_unless_given_another(command, fh, tmp_path):
    def title(name):
        return json.loads((tmp_path / name / "run.json").read_text())["report"]["title"]

    command(*fh, "--title", "Malawi,\n2015–16", "--out", tmp_path / "a")
    command("rerun", tmp_path / "a", "--out", tmp_path / "b")
    command("rerun", tmp_path / "a", "--title", "Other", "--out", tmp_path / "c")
    assert list(map(title, "abc")) == ["Malawi, 2015–16", "Malawi, 2015–16", "Other"]
    assert "Shorten it" in command(*fh, "--title", "x" * 201)[2]


@pytest.mark.parametrize("kind", ["intervals", "shrinkage", "residuals", "map"])
def test_a_plot_goes_on_the_given_axes_and_leaves_the_rest_alone(fit, squares, kind):
    figure = Figure(figsize=(7, 3))
    other, given = figure.subplots(1, 2)
    assert fit.plot(kind, ax=given, map=squares if kind == "map" else None) is figure
    assert given.has_data()
    assert not (other.has_data() or figure.legends or figure.texts)
    assert figure.get_figheight() == 3
    assert all(axes.get_position().x0 > 0.5 for axes in figure.axes[1:])


def test_the_wrong_axes_are_refused(fit):
    with pytest.raises(sb.InputError, match="2 panels, and ax= has 3"):
        fit.plot("residuals", ax=Figure().subplots(3))
    with pytest.raises(sb.InputError, match="not a str"):
        fit.plot(ax="left")


def test_a_phone_gets_a_figure_whose_long_labels_stay_inside(areas):
    names = [f"Northern Highlands Metropolitan District {k}" for k in range(8)]
    fit = sb.fay_herriot("y ~ x", areas.assign(name=names), variance="v", area="name")
    figure = style.narrow(fit.plot)
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert 0 <= drawn.x0 < drawn.x1 <= figure.get_figwidth() < 4

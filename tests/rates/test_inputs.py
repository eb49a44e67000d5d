"""Areas across surveys, options, and what is refused."""

import pickle

import pandas as pd
import pyreadstat
import pytest

import sae_bridge as sb
from sae_bridge.cli import main


def test_areas_match_by_label_not_by_code(tmp_path):
    surveys = []
    for name, labels in (("old", {12: "Attock", 13: "Lahore"}), ("new", {12: "Lahore", 13: "Attock"})):
        frame = pd.DataFrame({"code": [12, 12, 13, 13], "time": [0, 20, 20, 20], "event": [1, 0, 0, 0]})
        pyreadstat.write_dta(frame, tmp_path / f"{name}.dta", variable_value_labels={"code": labels})
        surveys.append(sb.read_births(tmp_path / f"{name}.dta", area="code", time="time", event="event"))
    table = sb.mortality(surveys, "imr", method="s2-direct").table
    assert dict(zip(table["area"], table["estimate"], strict=True)) == pytest.approx(
        {"Attock": 0.15, "Lahore": 0.35}
    )


def test_respelled_areas_join_with_a_note_and_misspelled_ones_are_refused(cohort):
    older, newer = (
        cohort(area=names, time=[0, 20], event=[1, 0])
        for names in (["Aba north", "Attok"], ["Aba North", "Attock"])
    )
    with pytest.raises(sb.InputError, match=r"rename={'Attok': 'Attock'}"):
        sb.mortality([older, newer], "imr", method="s1-direct")
    result = sb.mortality([older, newer], "imr", method="s1-direct", areas=["Aba North", "Attock", "Attok"])
    assert result.table.set_index("area")["n"].to_dict() == {"Aba North": 2, "Attock": 1, "Attok": 1}
    assert any("'Aba north' as 'Aba North'" in note for note in result.notes)


@pytest.mark.parametrize(
    "names",
    [("North Waziristan", "South Waziristan"), ("District 112", "District 113"), ("Zone A", "Zone B")],
)
def test_different_areas_with_like_names_stay_apart(cohort, names):
    surveys = [cohort(area=["Swat", name], time=[0, 20], event=[1, 0]) for name in names]
    assert set(sb.mortality(surveys, "imr", method="s1-direct").table["area"]) == {"Swat", *names}


def test_one_occasion_methods_use_the_newer_survey_alone(country):
    for method in ("direct", "synthetic", "composite"):
        both, alone = (
            sb.mortality(births, "imr", method=method, areas=country.areas).table
            for births in (country.births, country.births[1])
        )
        pd.testing.assert_frame_equal(both, alone)


def test_unused_options_are_noted(country):
    idle = {
        "alpha": 0.5,
        "psi": "auto",
        "auxiliary_means": country.auxiliary_means,
        "covariates": country.covariates,
    }
    result = sb.mortality(country.births[1], "imr", **idle)
    assert all(any(note.startswith(f"{name} is ignored") for note in result.notes) for name in idle)


def test_a_result_is_immutable_and_prints_its_period(country):
    result = sb.mortality(country.births[1], ["imr", 18], period=120)
    before = result.table
    table = result.table
    table.loc[0, "estimate"] = 9
    with pytest.raises(AttributeError):
        result.table = table
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).table, before)
    assert "120 months" in repr(result)
    assert "<table" in result._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": None}, "With two surveys"),
        ({"method": "s2-regresion"}, "Did you mean 's2-regression'"),
        ({"indicator": "u5"}, "indicator='u5' is unknown"),
        ({"indicator": -1}, "above 0"),
        ({"indicator": []}, "at least one"),
        ({"alpha": 1.5}, "alpha=1.5"),
        ({"level": 95}, "0.95"),
        ({"period": 5}, "in months"),
        ({"period": "five"}, "whole number"),
        ({"risk": "cox"}, "life-table"),
        ({"threshold": 25}, "0.025"),
        ({"method": "s3-ratio"}, "known mean"),
        ({"method": "s3-ratio", "auxiliary_means": {"nowhere": 0.1}}, "no row in auxiliary_means"),
        ({"method": "s3-ratio", "auxiliary_means": [0.1] * 30}, "by name"),
        ({"areas": ["nowhere"]}, "no row in areas"),
        ({"population": 10}, "smaller than the sample"),
        ({"post_strata": "b4"}, "both post_strata"),
        ({"post_strata": "b9", "post_totals": {"a": 1}}, "keep="),
        ({"post_strata": "b4", "post_totals": {"male": 1}}, "'female'"),
        ({"post_strata": "b4", "post_totals": {"male": 1, "female": 0}}, "positive"),
        ({"post_strata": "b4", "post_totals": {"male": 1, "female": 1, "other": 1}}, "empty post-stratum"),
    ],
)
def test_bad_options(country, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.mortality(country.births, **{"indicator": "imr", "method": "s2-direct"} | options)


def test_bad_surveys(country, cohort):
    undated = cohort(time=[0, 20], event=[1, 0])
    for births, options, message in (
        (country.births[::-1], {"method": "s1-direct"}, "older survey must come first"),
        (country.births[1], {"method": "s1-direct"}, "needs two surveys"),
        (country.newer, {}, "read_births"),
        (undated, {"risk": "life-table"}, "dates of birth"),
        ([undated, undated], {"method": "s4-ratio"}, "auxiliary="),
        ([undated, country.births[1]], {"method": "s1-direct"}, "No area of"),
        ([undated, undated], {"method": "s1-direct", "revisited": True}, "needs clusters"),
    ):
        with pytest.raises(sb.InputError, match=message):
            sb.mortality(births, "imr", **options)


def test_bad_tables_by_area(country):
    table = country.covariates
    for options, message in (
        ({"covariates": table.assign(twice=2 * table["literacy"])}, "twice"),
        ({"covariates": table.assign(literacy=table["literacy"].shift())}, table["area"][0]),
        ({"covariates": pd.concat([table, table.head(1)])}, "repeats"),
        ({"method": "s3-ratio", "auxiliary_means": country.auxiliary_means * 100}, "divide by 100"),
    ):
        with pytest.raises(sb.InputError, match=message):
            sb.mortality(country.births, "imr", **{"method": "smoothed"} | options)


def test_the_command_equals_the_function(tmp_path, capsys):
    country = sb.simulate_country(districts=4, regions=2, births=600, clusters=24)
    files = country.save(tmp_path / "in")
    country.auxiliary_means.to_csv(tmp_path / "means.csv")
    command = ["mortality", str(files["older"]), str(files["newer"]), "--area", "sdist", "--region", "v024"]
    command += ["--auxiliary", "preterm", "--auxiliary-means", str(tmp_path / "means.csv"), "--alpha", "auto"]
    command += ["--indicator", "nmr,imr", "--method", "s2-composite-regression"]
    command += ["--out", str(tmp_path / "out")]
    with pytest.raises(SystemExit) as stop:
        main(command)
    assert not stop.value.code
    assert "Infant mortality, s2-composite-regression" in capsys.readouterr().out
    options = {
        "method": "s2-composite-regression",
        "alpha": "auto",
        "auxiliary_means": country.auxiliary_means,
    }
    expected = sb.mortality(country.births, ["nmr", "imr"], **options).table[["area", "estimate", "se"]]
    saved = (tmp_path / "out/estimates.csv").read_bytes()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/estimates.csv")[list(expected)], expected)

    with pytest.raises(SystemExit) as stop:
        main([*command, "--weight", "v05"])
    assert stop.value.code == 2
    assert "'v05'" in capsys.readouterr().err
    assert (tmp_path / "out/estimates.csv").read_bytes() == saved


def test_a_map_with_other_names_gives_the_same_neighbours_once_corrected(tmp_path, capsys):
    country = sb.simulate_country(districts=8, regions=2, births=600, clusters=40)
    files, name = country.save(tmp_path), country.map["area"][0]
    country.map.replace({"area": {name: "Elsewhere"}}).to_file(tmp_path / "other.gpkg")
    (tmp_path / "names.csv").write_text(f"data,map\n{name},Elsewhere\n")
    births = sb.read_births(files["newer"], area="sdist")
    with pytest.raises(sb.InputError, match=f"(?s){name}.*Elsewhere.*--map-names"):
        sb.mortality(births, method="smoothed", neighbours=tmp_path / "other.gpkg")
    flags = ["--area", "sdist", "--method", "smoothed", "--neighbours", tmp_path / "other.gpkg"]
    flags += ["--map-names", tmp_path / "names.csv", "--map-key", "area", "--out", tmp_path / "out"]
    for arguments in (["mortality", files["newer"], *flags], ["rerun", tmp_path / "out"]):
        with pytest.raises(SystemExit, match=r"^0$"):
            main(list(map(str, arguments)))
    assert "identical to those of the saved run" in capsys.readouterr().out
    expected = sb.mortality(births, method="smoothed", neighbours=country.neighbours).table["estimate"]
    assert list(pd.read_csv(tmp_path / "out/estimates.csv")["estimate"]) == pytest.approx(list(expected))

    small = {"methods": "smoothed", "draws": 1, "n": 300}
    corrected = sb.study(births, neighbours=tmp_path / "other.gpkg", map_names={name: "Elsewhere"}, **small)
    expected = sb.study(births, neighbours=country.neighbours, **small).table["mean"]
    assert list(corrected.table["mean"]) == pytest.approx(list(expected))


@pytest.mark.parametrize(("listed", "noted"), [("NNS", False), ("NSS", True), ("NNN", True)])
def test_regions_that_overrule_the_surveys_are_noted(listed, noted):
    rows = pd.DataFrame({"a": list("xyz"), "r": [1, 1, 2], "t": [3, 20, 20], "d": [1, 0, 0]})
    births = sb.read_births(rows, area="a", region="r", time="t", event="d")
    result = sb.mortality(births, "imr", areas=dict(zip("xyz", listed, strict=True)))
    assert list(result.table["region"]) == list(listed)
    assert any("different regions" in note for note in result.notes) == noted

"""`before`, `period_end` and `by`."""

import datetime

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.estimators.methods import METHODS

INDICATORS = ["nmr", "pnmr", "imr", "cmr", "u5mr"]
pytestmark = pytest.mark.filterwarnings("ignore::sae_bridge.AnalysisWarning")


@pytest.fixture(scope="module")
def model_survey(shared):
    return sb.read_births(shared / "data/dhs_model/births.dta")


def per_1000(values, digits=2):
    return list((values * 1000).round(digits))


def test_past_periods_equal_dhs_rates(model_survey):
    # DHS.rates 0.9.2: chmort(JK = "Yes", PeriodEnd = "2010-07"), then "2004-12" with Period = 36.
    table = sb.mortality(model_survey, INDICATORS, period_end="2010-07", variance_method="jackknife").table
    assert per_1000(table["estimate"]) == [46.35, 80.26, 126.61, 74.90, 192.03]
    assert per_1000(table["se_design"]) == [3.92, 5.88, 6.77, 5.50, 8.09]
    table = sb.mortality(model_survey, INDICATORS, period_end=datetime.date(2004, 12, 9), period=36).table
    assert per_1000(table["estimate"]) == [42.55, 105.46, 148.01, 86.99, 222.12]


def test_groups_equal_the_reports_tables_by_residence(shared, model_survey):
    published = pd.read_csv(shared / "reference/dhs_model_published.csv").query("domain != 'Total'")
    result = sb.mortality(model_survey, INDICATORS, by="v025", period=120, variance_method="jackknife")
    for table in (result.table, result.overall):
        table = pd.concat(table[table["group"] == group] for group in ("urban", "rural"))
        assert per_1000(table["estimate"], 3) == list(published["R"])
        assert per_1000(table["se_design"], 3) == list(published["SE"])
    # No cluster is both urban and rural, so the variances add.
    gap = result.gaps.iloc[0]
    assert (gap["area"], gap["group"], gap["reference"]) == ("Whole sample", "rural", "urban")
    assert gap[["gap", "se_design"]].to_list() == pytest.approx(
        [-0.011391, np.hypot(0.005523, 0.002935)], abs=1e-6
    )


def test_a_past_period_by_hand(dated):
    # In the year to 60 months ago, the first month has 4 whole exposures and 2 halves; 1½ deaths count.
    births = dated(
        (65, 0), (65, None), (66, None), (67, None), (61, 0), (73, None), (60, 0), (3, 0), (90, None)
    )
    assert sb.mortality(births, "nmr", period=12, before=60).table["estimate"].item() == pytest.approx(
        1.5 / 5
    )
    assert sb.mortality(births, "nmr", period=12, before=60, risk="km").table[
        "estimate"
    ].item() == pytest.approx(3 / 6)


@pytest.mark.parametrize("risk", ["life-table", "km", "ecdf"])
def test_a_month_is_so_many_months_before_a_common_interview(country, risk):
    frame = country.newer.assign(v008=country.newer["v008"].max())
    births, code = sb.read_births(frame, area="sdist"), frame["v008"].max() - 1
    for before in (0, 30):
        year, month = divmod(code - before, 12)
        dated = sb.mortality(births, "imr", risk=risk, period_end=f"{1900 + year}-{month + 1}").table
        pd.testing.assert_frame_equal(dated, sb.mortality(births, "imr", risk=risk, before=before).table)


def test_a_period_is_cut_at_the_interview(country):
    frame = country.newer.assign(v008=country.newer["v008"].max())
    births, (year, month) = sb.read_births(frame), divmod(frame["v008"].max() - 1, 12)
    with pytest.raises(sb.InputError, match="ends 24 months after the last interview"):
        sb.mortality(births, period_end=f"{1902 + year}-{month + 1}")
    year, month = divmod(frame["v008"].max() + 5, 12)
    late = sb.mortality(births, period_end=f"{1900 + year}-{month + 1}")
    assert late.table["estimate"].item() == pytest.approx(
        sb.mortality(births, period=54).table["estimate"].item()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"before": 12, "period_end": "2010-07"}, "not both"),
        ({"period_end": "July"}, "a year and a month"),
        ({"period_end": 2010}, "a year and a month"),
        ({"period_end": "1950-01"}, "was born in the period"),
        ({"before": -1}, "whole number"),
        ({"by": "b3"}, "groups"),
        ({"by": "v999"}, "v999"),
        ({"method": "smoothed", "benchmark": "national"}, "Did you mean 'nation'"),
        ({"method": "smoothed", "benchmark": 62}, "between 0 and 1"),
        ({"method": "smoothed", "benchmark": 0.06, "by": "b4"}, "all groups together"),
        ({"method": "smoothed", "sizes": {"All": 0}}, "no population for All"),
    ],
)
def test_refusals(country, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.mortality(sb.read_births(country.newer, keep=["b3", "b4"]), **options)


def test_a_past_period_needs_dates(cohort):
    with pytest.raises(sb.InputError, match="needs the dates"):
        sb.mortality(cohort(time=[0, 20], event=[1, 0]), "imr", before=12)


def test_every_method_sees_a_group_as_its_own_file_would(country):
    """Pooling scales the whole surveys' weights, and a model reads the whole design, so those differ."""
    options = {
        "method": list(METHODS),
        "auxiliary_means": country.auxiliary_means,
        "areas": country.areas,
        "before": 12,
    }
    means = pd.concat(dict.fromkeys(["male", "female"], country.auxiliary_means), names=["b4", "area"])
    table = sb.mortality(country.births, "imr", by="b4", **options | {"auxiliary_means": means}).table
    table = table.query("group == 'male'")
    read = {"area": "sdist", "region": "v024", "auxiliary": "preterm"}
    boys = [sb.read_births(frame[frame["b4"] == "male"], **read) for frame in (country.older, country.newer)]
    alone = sb.mortality(boys, "imr", **options).table
    apart = ~alone["method"].str.match("s1|s4|smoothed").to_numpy()
    np.testing.assert_allclose(table["estimate"][apart], alone["estimate"][apart], atol=1e-12)
    assert table["n"].to_list() == alone["n"].to_list()


def test_a_blank_is_in_no_group_and_a_thin_group_keeps_its_rows(country):
    frame = country.newer.assign(kind=np.where(np.arange(len(country.newer)) % 7, "many", None))
    frame.loc[(frame["v008"] - frame["b3"]).between(2, 4).idxmax(), "kind"] = "one"
    result = sb.mortality(
        sb.read_births(frame, area="sdist", keep=["kind"]), by="kind", method=["direct", "smoothed"]
    )
    assert any("in no group" in note for note in result.notes)
    estimated = result.table.groupby(["group", "method"])["estimate"].count()
    assert estimated["many", "smoothed"] == frame["sdist"].nunique()
    assert estimated["one", "direct"] == 0
    assert result.table.query("group == 'one'")["flag"].all()


def test_outside_rates_are_met_with_the_given_sizes(country):
    sizes = pd.Series(np.arange(1.0, 31), country.areas["area"])
    options = {"method": "smoothed", "areas": country.areas, "sizes": sizes}
    result = sb.mortality(country.births[1], "imr", benchmark=0.08, **options)
    assert np.average(result.table["estimate"], weights=sizes) == pytest.approx(0.08, rel=1e-3)
    rates = dict(zip(country.areas["region"].unique()[::-1], (0.03, 0.05, 0.07), strict=True))
    regions = sb.mortality(country.births[1], "imr", benchmark=rates, **options).regions
    assert regions.set_index("region")["estimate"].to_dict() == pytest.approx(rates, rel=1e-3)


def test_a_report_and_a_rerun_keep_the_period_and_the_groups(shared, tmp_path):
    from sae_bridge.cli import main

    file = str(shared / "data/dhs_model/births.dta")
    first = [
        "mortality",
        file,
        "--area",
        "v024",
        "--by",
        "v025",
        "--period-end",
        "2010-07",
        "--out",
        str(tmp_path),
    ]
    for command in (first, ["rerun", str(tmp_path / "run.json")]):
        with pytest.raises(SystemExit) as stop:
            main(command)
        assert stop.value.code == 0
    assert "the 60 months to July 2010" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(pd.read_csv(tmp_path / "gaps.csv")) == 5

"""A small run of benchmarks/smoothed_accuracy.py. Coverage over 20 countries has an error of half a point."""

from functools import cache
from pathlib import Path
from runpy import run_path
from types import SimpleNamespace

import pytest

study = SimpleNamespace(**run_path(Path(__file__).parents[3] / "benchmarks" / "smoothed_accuracy.py"))


@cache
def districts(scenario, countries):
    return study.districts(study.SCENARIOS[scenario], countries)


def test_it_beats_strategy_2_with_honest_intervals():
    figures = study.accuracy(districts("Default country", 20))
    assert figures["ratio"] <= 0.40
    assert abs(figures["bias"]) < 2
    assert 92 <= figures["coverage"] <= 97
    assert 92 <= figures["rank_coverage"] <= 98


def test_exceedance_probabilities_come_true_as_often_as_they_say():
    bands = study.calibration(districts("Default country", 20))
    assert bands["observed"].to_numpy() == pytest.approx(bands["stated"].to_numpy(), abs=0.08)


@pytest.mark.parametrize(
    "scenario",
    [
        "No spread between districts",
        "Twice the spread",
        "A 20% fall between surveys",
        "Districts change on their own (SD 0.25)",
        "Under-five mortality",
        "Neonatal mortality",
        "One survey",
    ],
)
def test_coverage_holds_in_other_countries(scenario):
    figures = study.accuracy(districts(scenario, 8))
    assert figures["coverage"] >= 90
    assert figures["ratio"] < 0.7


@pytest.mark.parametrize(
    ("without", "with_it"),
    [("Default country", "With covariates"), ("Spatial country (ρ 0.9)", "Spatial country, with neighbours")],
)
def test_what_predicts_mortality_lowers_the_error(without, with_it):
    plain, helped = (study.accuracy(districts(scenario, 8)) for scenario in (without, with_it))
    assert helped["rmse"] < plain["rmse"]
    assert helped["coverage"] >= 92

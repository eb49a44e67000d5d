"""A draw of a study is `mortality` on that sample, under the draw's own design."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.estimators.methods import DESIGN_BASED

LIMITS = ["estimate", "lower", "upper"]


def assert_repeats(result, draw):
    births, keywords = result.sample(draw)
    theirs, ours = sb.mortality(births, **keywords).table, result.estimates(draw)
    assert list(ours["method"]) == list(theirs["method"])
    assert list(ours["area"]) == list(theirs["area"])
    assert ours["estimate"].notna().mean() > 0.7
    np.testing.assert_allclose(ours[LIMITS], theirs[LIMITS], rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"indicator": "imr"},
        {"indicator": "imr", "risk": "ecdf", "truth": "pooled", "slope": "area"},
        {"indicator": "pnmr", "risk": "km", "alpha": "auto", "psi": "auto", "level": 0.8},
        {"indicator": "u5mr", "unit": "cluster", "period": None},
        {"indicator": 18, "unit": "cluster", "variance_method": "jackknife"},
        {"indicator": "nmr", "unit": "cluster", "revisited": True},
    ],
    ids=str,
)
def test_every_method_equals_mortality(surveys, options):
    result = sb.study(surveys, n=(450, 600), draws=3, **options)
    assert len(result.summary) == 20
    assert_repeats(result, 2)


@pytest.mark.parametrize("unit", ["child", "cluster"])
def test_on_the_simulated_country(country, unit):
    known = {"covariates": country.covariates, "neighbours": country.neighbours}
    result = sb.study(country, "imr", draws=1, unit=unit, **known)
    assert_repeats(result, 1)
    births, keywords = result.sample(1)
    assert "population" not in keywords
    assert ("cluster" in births[1].records) == (unit == "cluster")
    np.testing.assert_array_equal(result.areas["truth"], country.truth("imr"))
    np.testing.assert_array_equal(result.areas["auxiliary_mean"], country.auxiliary_means)


@pytest.mark.parametrize("unit", ["child", "cluster"])
def test_children_matched_by_id(country, unit):
    frame = country.newer.assign(child=range(len(country.newer)))
    options = {"area": "sdist", "id": "child", "auxiliary": "preterm"}
    overlapping = [sb.read_births(part, **options) for part in (frame[::2], frame[frame["child"] % 3 > 0])]
    result = sb.study(overlapping, "imr", n=400, draws=2, unit=unit)
    assert_repeats(result, 2)
    older, newer = (set(survey.records["id"]) for survey in result.sample(1).births)
    assert older & newer


def test_the_design_written_out_in_public_terms(country):
    """Nothing here but the rows comes from the study: N, X and the design are built from the files."""
    frames = [frame[frame["v008"] - frame["b3"] < 60] for frame in (country.older, country.newer)]
    frames = [frame.assign(row=range(len(frame))) for frame in frames]
    columns = {"area": "sdist", "region": "v024", "auxiliary": "preterm", "keep": ["row"]}
    result = sb.study(
        [sb.read_births(frame, **columns) for frame in frames], "imr", risk="km", n=500, draws=1
    )

    drawn = [f.iloc[s.covariates["row"]] for f, s in zip(frames, result.sample().births, strict=True)]
    newer = frames[1].assign(weighted=lambda f: f["v005"] * f["preterm"]).groupby("sdist", observed=True)
    expected = sb.mortality(
        [sb.read_births(frame, cluster=False, stratum=False, **columns) for frame in drawn],
        "imr",
        risk="km",
        method=list(result.summary["method"]),
        population=[frame["sdist"].value_counts() for frame in frames],
        auxiliary_means=newer["weighted"].sum() / newer["v005"].sum(),
        areas=result.areas[["area", "region"]],
    ).table
    assert [frame["row"].nunique() for frame in drawn] == [500, 500]
    np.testing.assert_allclose(result.table["mean"], expected["estimate"], rtol=1e-7)
    np.testing.assert_allclose(result.table["width"], expected["upper"] - expected["lower"], rtol=1e-7)


def test_one_survey_of_the_dhs_model(shared):
    births = sb.read_births(shared / "data/dhs_model/births.dta", area="v024")
    result = sb.study(births, "imr", risk="km", draws=2)
    assert list(result.summary["method"]) == ["direct", "synthetic", "composite", "smoothed"]
    assert (result.population, result.n) == ((5968,), (1492,))
    assert "5,968 children" in repr(result)
    assert_repeats(result, 2)
    assert_repeats(sb.study(births, draws=2, unit="cluster"), 1)


@pytest.mark.parametrize(("truth", "method"), [("newer", "direct"), ("pooled", "s1-direct")])
@pytest.mark.parametrize("unit", ["child", "cluster"])
def test_a_census_is_its_own_truth(surveys, unit, truth, method):
    sizes = sb.study(surveys, draws=1, methods="direct").population
    methods = [method, "s4-ratio"] if truth == "pooled" else [method]
    result = sb.study(surveys, n=sizes, draws=3, unit=unit, truth=truth, methods=methods)
    table = result.table.dropna(subset="truth")
    assert (table[["sd", "bias", "mse"]] == 0).all(axis=None)
    assert (table["coverage"] == 1).all()
    # Pooling scales weights over all the children given, so it must see the population alone.
    whole = sb.mortality(result.surveys if truth == "pooled" else surveys, method=method).table
    np.testing.assert_allclose(result.areas["truth"], whole["estimate"], rtol=1e-12)


def test_a_draw_is_the_same_whatever_else_is_asked(surveys):
    alone = sb.study(surveys, n=300, draws=2, methods="direct").sample(2).births[1].records
    among = sb.study(surveys, n=(100, 300), draws=70, methods="s2-ratio").sample(2).births[1].records
    reseeded = sb.study(surveys, n=300, draws=2, methods="direct", seed=2).sample(2).births[1].records
    pd.testing.assert_frame_equal(alone, among)
    assert not alone.equals(reseeded)


def test_revisited_clusters_are_drawn_together():
    country = sb.simulate_country(districts=6, regions=2, births=900, clusters=40, revisited=True)
    for population, options in ((country.births, {"revisited": True}), (country, {})):
        result = sb.study(population, "imr", unit="cluster", draws=1, methods="s2-direct", **options)
        older, newer = (
            s.records.groupby("cluster", observed=True)["area"].first() for s in result.sample().births
        )
        assert older.to_dict() == newer.to_dict()
        assert result.options.revisited


@pytest.mark.parametrize("options", [{}, {"slope": "area", "alpha": "auto", "psi": "auto"}], ids=str)
@pytest.mark.parametrize("outcome", ["y", "y > 1000"])
def test_sums_by_area_give_what_the_rows_give(outcome, options):
    """Some areas get one row or none, and in one the auxiliary never varies."""
    rng, surveys = np.random.default_rng(1), []
    for size in (300, 400):
        area = rng.geometric(0.25, size).clip(max=12)
        x = np.where(area == 2, 0.7, rng.gamma(2, size=size) * (area != 3))
        frame = pd.DataFrame({"a": area, "r": area % 3, "x": x, "w": rng.uniform(1, 5, size)})
        frame["y"] = 998 + x + rng.normal(area / 5)
        surveys.append(sb.read_survey(frame, area="a", region="r", weight="w", auxiliary="x"))
    result = sb.study(surveys, outcome, n=(50, 70), draws=3, methods=list(DESIGN_BASED), **options)
    assert result._plan.source.summed
    drawn, keywords = result.sample(3)
    expected = sb.estimate(drawn, **keywords).table[LIMITS]
    np.testing.assert_allclose(result.estimates(3)[LIMITS], expected, rtol=1e-9, atol=1e-10)

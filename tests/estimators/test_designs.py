"""Designs that link two surveys, or that leave clusters with no contributing child."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import sae_bridge as sb
from sae_bridge.analyses.mortality.rates.options import resolve_options
from sae_bridge.estimators.inputs.prepare import prepare
from sae_bridge.estimators.occasions import Occasions


def children(dead, **columns):
    return pd.DataFrame({"area": "a", "event": dead, "time": 20 - 20 * np.array(dead), **columns})


@pytest.mark.parametrize("seed", range(4))
def test_links_that_leave_one_cluster_are_noted_and_give_no_correlation(cohort, seed):
    rng = np.random.default_rng(seed)
    # Each newer cluster has children of two older ones, so a chain joins them all.
    older, newer = (
        cohort(
            children(np.arange(40) % every == 0, id=range(40), cluster=cluster, weight=rng.uniform(1, 3, 40))
        )
        for every, cluster in ((3, np.arange(40) // 10), (8, (np.arange(40) + 5) // 10))
    )
    result = sb.mortality([older, newer], "imr", method="s2-direct")
    overall = result.overall
    z = abs(overall["estimate"].diff().iloc[1]) / np.hypot(*overall["se"])
    assert overall["p_change"].iloc[1] == pytest.approx(2 * ndtr(-z))
    assert any("5 clusters of the newer survey into one cluster" in note for note in result.notes)


@pytest.mark.parametrize("link", ["revisited", "id", "no newer clusters"])
@pytest.mark.parametrize("variance_method", ["taylor", "jackknife"])
def test_one_occasion_methods_ignore_the_older_surveys_design(country, link, variance_method):
    frames = [country.older.query("v021 % 3 > 0"), country.newer.query("v021 % 3 < 2")]
    columns = {"area": "sdist", "region": "v024", "keep": ["b4"]} | ({"id": "id"} if link == "id" else {})
    older = sb.read_births(frames[0].assign(id=np.arange(len(frames[0])) * 50), **columns)
    columns |= {"cluster": False} if link == "no newer clusters" else {}
    newer = sb.read_births(frames[1].assign(id=np.arange(len(frames[1]))), **columns)
    methods = ["direct", "synthetic", "composite"]
    options = {"areas": country.areas, "variance_method": variance_method, "psi": "auto", "population": 9000}
    options |= {"post_strata": "b4", "post_totals": {"male": 52, "female": 48}}
    alone = sb.mortality(newer, "imr", method=methods, **options).table
    both = sb.mortality(
        [older, newer], "imr", method=[*methods, "s1-direct"], revisited=link == "revisited", **options
    ).table
    pd.testing.assert_frame_equal(both[: len(alone)], alone, atol=1e-8)


def test_rounding_errors_give_no_correlation(cohort):
    # The newer deaths are all in a, which has one cluster, so nothing shows how the occasions vary together.
    weight = np.random.default_rng(0).uniform(1, 3, 12)
    design = {"area": list("aaaaaabbbbbb"), "weight": weight}
    older = children([1, 1, 0, 0, 0, 0] * 2, cluster=np.repeat([1, 2, 3, 4], 3), **design)
    newer = children([1, 0, 1] + [0] * 9, cluster=np.repeat([1, 1, 3, 4], 3), **design)
    errors = [
        sb.mortality(
            [cohort(older), cohort(newer.assign(weight=weight * k))],
            "imr",
            method="s2-direct",
            revisited=True,
        ).table["se"]
        for k in (1, 3, 5, 7, 11)
    ]
    np.testing.assert_allclose(errors, [errors[0]] * 5)


def test_with_no_death_between_two_ages_the_design_variance_is_exactly_zero(cohort):
    # Every death is in the first month. Rounding errors here would be taken for a correlation.
    rng = np.random.default_rng(0)
    rows = children(rng.random(400) < 0.3, weight=rng.uniform(1, 3, 400), area=np.arange(400) % 20)
    late = children([1, 1], weight=1, area=99).assign(time=[4, 8])
    table = sb.mortality(cohort(pd.concat([rows, late])), "pnmr").table
    assert (table["se_design"][:20] == 0).all()


def test_a_cluster_number_that_recurs_across_strata_in_one_survey_is_still_revisited(cohort):
    dead = [1, 1, 0, 0, 1, 0, 0, 0, 1, 0]
    older = children(dead, stratum=list("uuuuuuvvvv"), cluster=[1, 1, 2, 2, 3, 3, 1, 1, 4, 4])
    apart = older.assign(cluster=older["stratum"] + older["cluster"].astype(str))
    found, expected = (
        sb.mortality([cohort(rows), cohort(rows[:6])], "imr", method="s2-direct", revisited=True)
        for rows in (older, apart)
    )
    assert any("3 clusters are in both" in note for note in found.notes)
    pd.testing.assert_frame_equal(found.table, expected.table)


def test_the_jackknifes_population_factor_is_that_of_the_children_who_contribute(cohort):
    # Area a is a census, and b a vanishing share. Each cluster also has a child of a too young to count.
    rows = children([1, 0, 0, 0, 1, 1, 0, 0], area=list("aabbbbbb"), cluster=[1, 1, 2, 2, 3, 3, 4, 4])
    young = pd.DataFrame({"area": "a", "event": 0, "time": 3, "cluster": [2, 3, 4]})
    options = {"risk": "ecdf", "variance_method": "jackknife", "population": {"a": 2, "b": 1e12}}
    overall = sb.mortality(cohort(pd.concat([rows, young])), "imr", **options).overall
    # Without cluster 2, 3 or 4, the rate of 3/8 becomes 3/6, 1/6 or 3/6.
    assert overall["se_design"].item() ** 2 == pytest.approx(3 / 4 * (2 * (1 / 8) ** 2 + (5 / 24) ** 2))


def test_a_cluster_with_no_contributing_child_takes_the_areas_population_factor(cohort):
    rows = children([1, 0, 0, 1, 0, 0, 0], cluster=[1, 1, 2, 2, 3, 3, 4], sex=list("mfmffmm"))
    births = cohort(rows.assign(time=[0, 20, 20, 0, 20, 20, 3]))
    options = {"risk": "ecdf", "variance_method": "jackknife"}
    options |= {"post_strata": "sex", "post_totals": {"m": 30, "f": 10}}
    plain, corrected = (sb.mortality(births, "imr", population=size, **options) for size in (None, 11))
    assert (corrected.table["se_design"] / plain.table["se_design"]).item() ** 2 == pytest.approx(5 / 10)


def test_samples_are_freed_without_the_garbage_collector(country):
    options = resolve_options(country.births, {"indicator": "imr", "method": "s1-direct"})
    prepared = prepare(country.births, options)
    gc.disable()
    try:
        occasions = Occasions(prepared.sample, prepared.geography, options.measures[0], options)
        rates = weakref.ref(occasions.pooled.area)
        del occasions
        assert rates() is None
    finally:
        gc.enable()


def test_r_agrees_on_the_smoothed_method_with_revisited_clusters(live_r):
    country = sb.simulate_country(districts=6, regions=1, births=900, clusters=40, revisited=True, frailty=1)
    linked, apart = (
        sb.mortality(country.births, "imr", method="smoothed", revisited=again) for again in (True, False)
    )
    assert (linked.table["effective_n"] < 0.95 * apart.table["effective_n"]).all()
    check = sb.cross_check(linked)
    assert check.agrees, check.verdict()

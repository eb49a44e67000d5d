"""The design's sparse covariances against the textbook's dense matrix of deviations."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sae_bridge.survey.design import (
    Design,
    DomainEstimate,
    Domains,
    Jackknife,
    PostStrata,
    Sandwich,
    Subsample,
)
from sae_bridge.survey.statistics import Mean, Total

RNG = np.random.default_rng(0)
ROWS = 120
# Four strata of three PSUs. Areas cut across both, and area 4 has no rows.
CLUSTER = np.arange(ROWS) % 12
STRATUM, AREA, SEX = CLUSTER // 3, RNG.integers(0, 4, ROWS), RNG.integers(0, 2, ROWS)
REGION = np.array([0, 0, 1, 1, 1])
WEIGHT, Y, X = RNG.uniform(1, 3, ROWS), RNG.normal(SEX), RNG.normal(size=ROWS)


def estimate(statistic, domains, weight):
    return DomainEstimate(statistic, Subsample(slice(None), weight, weight < 0), domains)


def mean(values):
    return Mean(values, np.ones(len(values)))


def designed(calibrated):
    design = Design(STRATUM, CLUSTER)
    if not calibrated:
        return design, WEIGHT
    design.calibration = PostStrata(design, WEIGHT, SEX, np.array([100.0, 300.0]), np.ones(ROWS, bool))
    return design, design.calibration.weight


def dense(values, inside, weight, calibrated):
    """A domain mean's deviation in each PSU (Särndal, Swensson and Wretman 1992, 7.6 and 10.3)."""
    if not inside.any():
        return np.zeros(12)
    influence = inside * (values - np.average(values, weights=weight * inside)) / weight[inside].sum()
    if calibrated:
        influence -= (np.bincount(SEX, weight * influence) / np.bincount(SEX, weight))[SEX]
    totals = np.bincount(CLUSTER, weight * influence).reshape(4, 3)
    return np.sqrt(3 / 2) * (totals - totals.mean(axis=1, keepdims=True)).ravel()


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_deviations_of_a_sum_are_the_sum_of_the_deviations(calibrated):
    design, weight = designed(calibrated)
    areas, regions = Domains(design, AREA, 5), Domains(design, REGION[AREA], 2)
    y, x, region = (
        estimate(mean(v), by, weight).deviations for v, by in ((Y, areas), (X, areas), (Y, regions))
    )
    psi = np.array([0.2, 0.4, 0.6, 1, 0])
    combined = region.take(REGION) * (1 - psi) + y * psi + x * -0.5

    def each(values, groups, wanted):
        return np.array([dense(values, groups == group, weight, calibrated) for group in wanted])

    of_y, of_x, of_region = each(Y, AREA, range(5)), each(X, AREA, range(5)), each(Y, REGION[AREA], REGION)
    expected = (1 - psi[:, None]) * of_region + psi[:, None] * of_y - 0.5 * of_x
    assert_allclose(combined.variance[0], (expected**2).sum(axis=1))
    assert_allclose(combined.covariance(x)[0], (expected * of_x).sum(axis=1))
    assert_allclose((y + y).variance, 4 * y.variance)


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_sandwich_gives_the_covariance_of_the_domains_totals(calibrated):
    design, weight = designed(calibrated)
    whole = Domains(design, 0 * AREA, 1)
    totals = [estimate(Total(values), whole, weight).deviations for values in (Y, X)]
    found = Sandwich(design, slice(None), weight, np.arange(ROWS)).covariance(np.c_[Y, X])
    assert_allclose(found, [[a.covariance(b).item() for b in totals] for a in totals])


def test_the_jackknife_of_a_difference_drops_each_cluster_from_both_parts():
    whole = Domains(Jackknife(STRATUM, CLUSTER), 0 * AREA, 1)
    y, x = (estimate(mean(values), whole, WEIGHT).deviations for values in (Y, X))
    replicates = [np.average(Y - X, weights=WEIGHT * (dropped != CLUSTER)) for dropped in range(12)]
    expected = 11 / 12 * np.sum((replicates - np.average(Y - X, weights=WEIGHT)) ** 2)
    assert (y + x * -1).variance.item() == pytest.approx(expected)


def test_no_matrix_of_areas_by_clusters_is_formed():
    cluster = np.arange(60_000) // 2
    area, values, ones = cluster * 700 // 30_000, np.sin(np.arange(60_000)), np.ones(60_000)
    tracemalloc.start()
    try:
        design = Design(area // 2, cluster)
        design.calibration = PostStrata(design, ones, area, np.full(700, 1e3), ones > 0)
        own, nation = (
            estimate(mean(values), by, design.calibration.weight).deviations
            for by in (Domains(design, area, 700), Domains(design, 0 * area, 1))
        )
        variance = (own + nation.take(np.zeros(700, int)) * -1).variance
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (variance > 0).all()
    assert peak < 700 * 30_000 * 8 / 3

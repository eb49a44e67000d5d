import pickle

import numpy as np
import pytest
from estimators.smoothed.smoothed_oracles import dense_summary, exact_draws, exact_summary
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit, logit

from sae_bridge import InputError
from sae_bridge.estimators.smoothed import model
from sae_bridge.estimators.smoothed.scales import Means, Proportions
from sae_bridge.mixed import posterior as integration


def smooth(deaths, size, region, **known):
    return model.smooth(Proportions(deaths, size), region, **known)


@pytest.fixture
def no_outliers(monkeypatch):
    monkeypatch.setattr(model, "OUTLIER_SHARES", {0.0: 1.0})


def chain_and_island(areas):
    links = np.eye(areas, k=1)
    links[-2, -1] = 0
    return sparse.csr_array(links + links.T)


def lattice(side):
    line = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sparse.csr_array(sparse.kronsum(line, line))


def case(deaths, size, region=None, **options):
    size = np.array(size, dtype=float)
    region = np.zeros(size.shape[1], int) if region is None else np.array(region)
    return {"deaths": np.array(deaths, dtype=float), "size": size, "region": region, **options}


def drawn(seed, areas=40, regions=4, births=7, spread=0.25, change=0.0):
    rng = np.random.default_rng(seed)
    region = np.arange(areas) % regions
    newer = -2.7 + 0.25 * rng.normal(size=regions)[region] + spread * rng.normal(size=areas)
    size = births * rng.poisson(4, (2, areas))
    deaths = rng.binomial(size, expit([newer + 0.2 + change * rng.normal(size=areas), newer]))
    return case(deaths, size, region), expit(newer)


def summary(posterior):
    return posterior.summary(0.95)


def gaps(posterior, reference):
    """The largest differences in estimate, se, lower and upper, in posterior SDs."""
    return np.abs((summary(posterior) - reference) / reference[1]).max(axis=1)


TINY = {
    "no deaths and unsampled": case([[0, 2, 5, 3, 0]], [[30, 40, 50, 25, 0]]),
    "two surveys and an unsampled region": case(
        [[1, 4, 0, 6, 2, 0], [0, 2, 3, 5, 0, 0]],
        [[30, 40, 0, 45, 20, 0], [35, 30, 40, 50, 0, 0]],
        [0, 0, 0, 1, 1, 2],
    ),
    "neighbours, an island and a covariate": case(
        [[0, 1, 3, 6, 7, 2]],
        [[40, 40, 40, 40, 40, 30]],
        neighbours=chain_and_island(6),
        covariates=np.array([[1.0, 3, 2, 5, 4, 2]]).T,
    ),
    "one area": case([[20]], [[300]]),
}


@pytest.mark.parametrize("name", TINY)
def test_tiny_cases_are_close_to_the_exact_posterior(name):
    weight, (*older, rates) = exact_draws(**TINY[name])
    posterior = smooth(**TINY[name])
    # A normal logit misses the likelihood's skew, which shows in the limits. The mode would miss by 0.15.
    assert (gaps(posterior, exact_summary(weight, rates)) < [0.03, 0.12, 0.3, 0.3]).all()
    assert posterior.exceedance(0.06) == pytest.approx(weight @ (rates > 0.06), abs=0.04)
    true_ranks = (-rates).argsort(axis=1).argsort(axis=1) + 1
    limits = np.quantile(true_ranks, [0.1, 0.9], axis=0, weights=weight, method="inverted_cdf")
    assert np.abs(np.array(posterior.ranks(0.8)[1:]) - limits).max() <= 1
    if older:
        change, se, *limits = exact_summary(weight, rates - older[0])
        *found, fell = posterior.change(0.95).values()
        assert (np.abs((found - np.array([change, *limits])) / se).max(axis=1) < [0.05, 0.3, 0.3]).all()
        assert fell == pytest.approx(weight @ (rates < older[0]), abs=0.03)


@pytest.mark.parametrize("name", TINY)
def test_tiny_cases_equal_the_definition_with_full_matrices(name, no_outliers):
    assert gaps(smooth(**TINY[name]), dense_summary(**TINY[name])).max() < 0.005


def test_small_samples_equal_the_definition(no_outliers):
    data, _ = drawn(1, areas=32, regions=4)
    ranges = ((0, 1), (0, 1), (0, 0.8), (0, 1))
    assert gaps(smooth(**data), dense_summary(**data, nodes=(8, 10, 5, 6), ranges=ranges)).max() < 0.005


def test_the_grid_finds_a_narrow_posterior(no_outliers):
    data, _ = drawn(1, regions=1, births=5000, change=0.2)
    reference = dense_summary(**data, nodes=[14] * 4, ranges=((0, 1), (0.1, 0.5), (0.08, 0.4), (0, 1)))
    assert gaps(smooth(**data), reference).max() < 0.005


def test_many_blocks_of_neighbours_equal_the_definition(no_outliers):
    data, _ = drawn(2, areas=36, regions=1, births=30)
    order = np.random.default_rng(0).permutation(36)
    data["neighbours"] = lattice(6)[order][:, order]
    assert gaps(smooth(**data), dense_summary(**data, nodes=(1, 14, 8, 1))).max() < 0.005


def test_large_samples_recover_the_model():
    data, truth = drawn(3, areas=600, regions=30, births=500, spread=0.4, change=0.2)
    posterior = smooth(**data)
    assert posterior.terms["sd(change)"][0] == pytest.approx(0.2, abs=0.03)
    assert posterior.terms["sd(area)"][0] == pytest.approx(np.hypot(0.4, 0.1), abs=0.04)
    assert posterior.terms["share of outliers"][0] < 0.01
    change, se = posterior.terms["newer survey"]
    assert change == pytest.approx(-0.2, abs=3 * se)
    _, _, lower, upper = summary(posterior)
    assert 0.92 < np.mean((lower < truth) & (truth < upper)) < 0.98


def test_a_slope_is_in_the_units_of_its_covariate():
    distance = np.linspace(0, 500, 50)
    size = np.full((1, 50), 1e4)
    posterior = smooth(**case(size * expit(-3 + 0.002 * distance), size), covariates=distance[:, None])
    assert posterior.coefficients[:, 0] == pytest.approx([0.002], rel=0.005)
    assert not {"newer survey", "spatial dependence"} & set(posterior.terms)


def test_an_unsampled_area_follows_its_neighbours_and_an_island_does_not():
    size = np.full((1, 30), 2000.0)
    size[0, [2, 26, 29]] = 0
    truth = expit(np.linspace(-3.4, -2, 30))
    posterior = smooth(**case(size * truth, size), neighbours=chain_and_island(30))
    estimate, se = posterior.moments()
    assert posterior.terms["spatial dependence"][0] > 0.9
    assert estimate[[2, 26]] == pytest.approx(truth[[2, 26]], rel=0.06)
    assert logit(estimate[29]) == pytest.approx(-2.7, abs=0.1)
    assert se[29] > 2 * se[2]


def test_a_one_way_or_weighted_link_is_a_border():
    data, _ = drawn(4, areas=16, regions=1)
    expected = summary(smooth(**data, neighbours=lattice(4)))
    one_way = 0.3 * sparse.triu(lattice(4)) + sparse.eye_array(16)
    assert summary(smooth(**data, neighbours=one_way)) == pytest.approx(expected)


def test_no_links_at_all_is_the_plain_model_with_a_note():
    data, _ = drawn(4)
    posterior = smooth(**data, neighbours=sparse.csr_array((40, 40)))
    assert summary(posterior) == pytest.approx(summary(smooth(**data)))
    assert "No area has a neighbour" in posterior.notes[-1]


@pytest.mark.parametrize("neighbours", [None, lattice(6)])
def test_order_and_pickling_change_nothing(neighbours):
    data, _ = drawn(5, areas=36)
    data["size"][:, :9] = data["deaths"][:, :9] = 0
    posterior = smooth(**data, neighbours=neighbours)
    order = np.random.default_rng(0).permutation(36)
    links = None if neighbours is None else neighbours[order][:, order]
    shuffled = smooth(
        data["deaths"][:, order], data["size"][:, order], 3 - data["region"][order], neighbours=links
    )
    shuffled = pickle.loads(pickle.dumps(shuffled))
    assert summary(shuffled) == pytest.approx(summary(posterior)[:, order])
    assert np.array_equal(shuffled.ranks(0.95), posterior.ranks(0.95)[:, order])
    for name, values in posterior.change(0.95).items():
        assert shuffled.change(0.95)[name] == pytest.approx(values[order], abs=1e-7)
    for name, values in posterior.regions(data["size"], 0.95).items():
        assert shuffled.regions(data["size"][:, order], 0.95)[name] == pytest.approx(values[::-1], abs=1e-7)


def test_batches_and_the_order_of_elimination_change_nothing(monkeypatch):
    data, _ = drawn(5, areas=90)
    expected = summary(smooth(**data))
    monkeypatch.setattr(integration, "_NUMBERS_AT_ONCE", 20_000)
    monkeypatch.setattr(model, "_MOST_DENSE", 0)
    assert summary(smooth(**data)) == pytest.approx(expected, rel=1e-3)


def test_a_region_of_one_area_has_that_areas_figures():
    """The region's come from the draws, and the area's from its exact mixture, with its outliers."""
    data = case([[15] * 39 + [16]], [[300] * 39 + [120]], [0] * 20 + [1] * 19 + [2])
    posterior = smooth(**data)
    estimate, se, *_ = expected = summary(posterior)[:, -1]
    found = [values[-1] for values in posterior.regions(data["size"], 0.95).values()]
    assert found[0] == pytest.approx(estimate)
    assert found == pytest.approx(expected, abs=0.2 * se)


def test_a_census_gives_back_its_rates_and_ranks():
    rates = np.array([[0.07, 0.02, 0.1, 0.04], [0.05, 0.01, 0.09, 0.06]])
    posterior = smooth(**case(1e9 * rates, np.full((2, 4), 1e9), [0, 0, 1, 1]))
    assert posterior.moments()[0] == pytest.approx(rates[1], abs=1e-5)
    assert np.array_equal(posterior.ranks(0.95), [[3, 4, 1, 2]] * 3)


def test_no_deaths_at_all_gives_a_limit_near_the_exact_one_and_says_so():
    data = case([[0, 0, 0]], [[100, 200, 50]])
    posterior = smooth(**data)
    weight, (rates,) = exact_draws(**data, power=16, narrow=1)
    exact_upper, upper = exact_summary(weight, rates)[3], summary(posterior)[3]
    assert ((exact_upper < upper) & (upper < 1.3 * exact_upper)).all()
    assert "0.0 effective cases" in posterior.notes[-1]


def test_notes_say_when_the_bound_matters():
    assert len(smooth(**drawn(6, regions=4)[0]).notes) == 1
    assert "With 3 sampled regions" in smooth(**drawn(6, regions=3)[0]).notes[1]
    assert "between areas is close to that bound" in smooth(**drawn(6, births=50, spread=2)[0]).notes[1]


@given(
    seed=st.integers(0, 10_000),
    areas=st.sampled_from([1, 2, 3, 12, 40]),
    occasions=st.integers(1, 2),
    births=st.sampled_from([0.3, 10, 1e3, 1e9]),
    typical=st.sampled_from([-9, -3, 0, 6]),
    spread=st.sampled_from([0, 0.3, 3]),
)
def test_any_counts_give_coherent_results(seed, areas, occasions, births, typical, spread):
    rng = np.random.default_rng(seed)
    size = births * rng.poisson(1, (occasions, areas))
    size[-1, 0] = births
    rate = rng.binomial(30, expit(typical + spread * rng.normal(size=size.shape))) / 30
    posterior = smooth(size * rate, size, rng.integers(3, size=areas))
    estimate, se, lower, upper = summary(posterior)
    assert ((lower >= 0) & (lower <= estimate) & (estimate <= upper) & (upper <= 1) & (se > 0)).all()
    assert posterior.exceedance(lower[0])[0] == pytest.approx(0.975, abs=1e-4)
    rank, best, worst = posterior.ranks(0.95)
    assert ((best >= 1) & (best <= rank) & (rank <= worst) & (worst <= areas)).all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (case([[1, 1], [0, 0]], [[9, 9], [0, 0]]), "nothing to smooth"),
        (case([[5, 1]], [[4, 9]]), "cases from 0"),
        (case([[1, np.nan]], [[4, 9]]), "cases from 0"),
        (case([[1, 1]] * 3, [[4, 9]] * 3), "one survey or two"),
        (case([[1, 1]], [[4, 9]], covariates=np.ones((2, 1))), "differ between areas"),
    ],
)
def test_bad_input_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        smooth(**data)


def test_one_mean_by_hand(no_outliers):
    """With one area the unit is twice its error, and the vague intercept leaves the direct estimate be."""
    posterior = model.smooth(Means(np.array([[70.0]]), np.array([[4.0]])), np.zeros(1, int))
    variance = 1 / (1 / 4 + 1 / (16 * (9 + 1 / 3)))
    assert posterior.moments() == pytest.approx((70, np.sqrt(variance)), rel=1e-4)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-8), (-1e6, 1), (3e9, 1e7)])
def test_means_do_not_depend_on_their_unit_or_origin(origin, unit):
    rng = np.random.default_rng(1)
    variance = rng.exponential(size=(2, 40))
    value = rng.normal(size=40) + rng.normal(0, np.sqrt(variance)) + [[0], [30]]
    value[:, :3] = np.nan
    plain, moved = (
        model.smooth(Means(a + b * value, b**2 * variance), np.arange(40) % 4)
        for a, b in ((0, 1), (origin, unit))
    )
    assert (summary(moved) - [[origin], [0], [origin], [origin]]) / unit == pytest.approx(
        summary(plain), rel=1e-6
    )
    assert moved.terms["newer survey"][0] / unit == pytest.approx(30, abs=0.5)
    assert np.array_equal(moved.ranks(0.95), plain.ranks(0.95))


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_mean_that_never_varies_is_given_back(value):
    posterior = model.smooth(Means(np.full((1, 5), value), np.zeros((1, 5))), np.zeros(5, int))
    assert summary(posterior)[[0, 2, 3]] == pytest.approx(value, abs=1e-6)


def test_an_area_far_from_the_rest_keeps_most_of_its_own_rate(monkeypatch):
    data = case([[15] * 99 + [24]], [[300] * 99 + [120]])
    assert summary(smooth(**data))[0, -1] > 0.15
    monkeypatch.setattr(model, "OUTLIER_SHARES", {0.0: 1.0})
    assert summary(smooth(**data))[0, -1] < 0.07

"""Spatial and space-time fits, against their definitions in full matrices with numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import sae_bridge as sb
from sae_bridge.mixed import reml
from sae_bridge.mixed.mse import second_order
from sae_bridge.numeric import bounded_newton as newton


def effect_covariance(rows, pairs, components):
    names = {name: place for place, name in enumerate(rows["name"].unique())}
    weights = np.zeros((len(names),) * 2)
    for a, b in pairs or []:
        weights[names[a], names[b]] = weights[names[b], names[a]] = 1
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
    place = rows["name"].map(names).to_numpy()
    root = np.eye(len(names)) - components.get("rho", components.get("rho1", 0)) * weights
    g = components.get("sigma2", components.get("sigma21")) * np.linalg.inv(root.T @ root)[place][:, place]
    if "sigma22" in components:
        rho, lag = (
            components.get("rho2", 0),
            np.abs(rows["year"].to_numpy()[:, None] - rows["year"].to_numpy()),
        )
        g = g + components["sigma22"] * (place[:, None] == place) * rho**lag / (1 - rho**2)
    return g


def by_definition(rows, g):
    sampled = rows["p"].notna().to_numpy()
    x, y = np.column_stack([np.ones(len(rows)), rows["x"]]), rows["p"].fillna(0).to_numpy()
    v, inverse = (g + np.diag(rows["v"]))[sampled][:, sampled], np.zeros_like(g)
    inverse[np.ix_(sampled, sampled)] = np.linalg.inv(v)
    a = np.linalg.inv(x.T @ inverse @ x)
    p = inverse - inverse @ x @ a @ x.T @ inverse
    ml = -0.5 * (sampled.sum() * np.log(2 * np.pi) + np.linalg.slogdet(v)[1] + y @ p @ y)
    estimate = x @ a @ x.T @ inverse @ y + g @ p @ y
    reml = ml + 0.5 * np.linalg.slogdet(a)[1]
    return {"ml": ml, "reml": reml, "estimate": estimate, "inverse": inverse, "a": a, "p": p, "x": x}


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("spatial", "time_effect"), [(True, None), (True, "ar1"), (False, "ar1"), (False, "independent")]
)
def test_with_an_island_unsampled_areas_and_missing_periods(
    districts, panel, pairs, spatial, time_effect, method
):
    rows = panel.drop(index=[3, 40, 41, 100]) if time_effect else districts
    rows.loc[(rows["name"] == "D14") | rows.index.isin([20, 60]), "p"] = np.nan
    pairs = [pair for pair in pairs if "D35" not in pair] if spatial else None
    timing = {"occasion": "year", "time_effect": time_effect} if time_effect else {}
    fit = sb.fay_herriot("p ~ x", rows, variance="v", area="name", neighbours=pairs, method=method, **timing)
    found, table = fit.components, fit.table

    def g(*moves):
        shifted = dict(found)
        for name, sign in moves:
            shifted[name] += sign * 1e-4 * found[name]
        return effect_covariance(rows, pairs, shifted)

    # Derivatives in the log of each parameter's size; the MSE's terms don't depend on that scaling.
    at = by_definition(rows, g())
    for name in found:
        up, down = (by_definition(rows, g((name, sign)))[method] for sign in (1, -1))
        assert abs(up - down) / 2e-4 < 1e-5
    slopes = [(g((k, 1)) - g((k, -1))) / 2e-4 for k in found]
    spread = np.linalg.inv([[np.trace(at["p"] @ a @ at["p"] @ b) / 2 for a in slopes] for b in slopes])
    t, solved = np.eye(len(rows)) - g() @ at["inverse"], at["inverse"] @ at["x"]
    mse = t @ g() + t @ at["x"] @ at["a"] @ at["x"].T @ t.T
    for (i, j), weight in np.ndenumerate(spread):
        middle = 2 * slopes[i] @ at["inverse"] @ slopes[j]
        if not time_effect:
            k, other = list(found)[i], list(found)[j]
            middle -= sum(a * b * g((k, a), (other, b)) for a in (1, -1) for b in (1, -1)) / 8e-8
        if method == "ml":
            middle += slopes[i] * np.trace(at["a"] @ solved.T @ slopes[j] @ solved) / 2
        mse += weight * t @ middle @ t.T
    assert fit.loglik == pytest.approx(at["ml"], rel=1e-10)
    np.testing.assert_allclose(table["estimate"], at["estimate"], rtol=1e-9)
    np.testing.assert_allclose(table["mse"], np.diag(mse), rtol=1e-6)
    np.testing.assert_allclose(table["gamma"], 1 - np.diag(t), atol=1e-9)
    np.testing.assert_allclose(fit.model_scale["effect_variance"], np.diag(g()), rtol=1e-9)
    flags = table.groupby("area")["flag"].first()
    assert (flags["D14"], flags["D35"]) == ("unsampled", "island" * spatial)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_no_area_variance_gives_the_highest_peak_and_positive_mses(districts, pairs, method):
    rng, kinds = np.random.default_rng(5), set()
    for _ in range(12):
        rows = districts.assign(p=np.sqrt(districts["v"]) * rng.normal(size=36))
        fit = sb.fay_herriot("p ~ x", rows, variance="v", area="name", neighbours=pairs, method=method)

        def loss(point, rows=rows):
            g = effect_covariance(rows, pairs, {"sigma2": np.exp(point[0]), "rho": point[1]})
            return -by_definition(rows, g)[method]

        bounds = [(-30, 0), (-0.999, 0.999)]
        best = min(minimize(loss, start, bounds=bounds).fun for start in ((-15, -0.99), (-9, 0), (-12, 0.9)))
        assert loss([np.log(fit.sigma2 + 1e-300), fit.rho]) <= best + 1e-6
        assert (fit.table["mse"] > 0).all()
        for kind, reached in {"estimated as 0": fit.sigma2 == 0, "its limit": abs(fit.rho) == 0.999}.items():
            assert reached == any(kind in note for note in fit.notes)
            kinds |= {kind} if reached else set()
    assert len(kinds) == 2


@pytest.mark.parametrize("timed", [False, True])
def test_the_bootstrap_draws_from_the_fitted_model(districts, panel, pairs, timed):
    rows = panel if timed else districts
    rows.loc[rows["name"].isin(["D7", "D8", "D28"]), "p"] = np.nan
    options = {"variance": "v", "area": "name", "neighbours": pairs, "occasion": "year" if timed else None}
    analytic = sb.fay_herriot("p ~ x", rows, **options).table
    ratio = sb.fay_herriot("p ~ x", rows, mse="bootstrap", draws=80, **options).table["mse"] / analytic["mse"]
    assert 0.88 < ratio.mean() < 1.08  # a Monte Carlo error of 0.027, and the plain bootstrap lacks one g3
    assert 0.7 < ratio[analytic["direct"].isna()].mean() < 1.3


@pytest.mark.parametrize(
    "times",
    [
        ["1", "2", "3", "5"],
        [2000.5, 2001, 2001.5, 2002.5],
        pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01", "2020-05-01"]),
        ["2020-01-01", "2020-02-01", "2020-03-01", "2020-05-01"],
        pd.PeriodIndex(["2019Q4", "2020Q1", "2020Q2", "2020Q4"], freq="Q"),
        pd.Categorical(["Jan", "Feb", "Mar", "May"], ["Jan", "Feb", "Mar", "Apr", "May"]),
    ],
)
def test_occasions_keep_their_gaps(panel, times):
    panel["when"] = pd.Series(times).repeat(36).array
    options = {"variance": "v", "area": "name"}
    fit = sb.fay_herriot("p ~ x", panel.sample(frac=1, random_state=1), occasion="when", **options)
    assert list(fit.steps.values()) == [0, 1, 2, 4]
    assert fit.aic == pytest.approx(sb.fay_herriot("p ~ x", panel, occasion="year", **options).aic)


def test_occasions_as_text_and_too_few_of_them(panel):
    def fit(rows, **options):
        return sb.fay_herriot("p ~ x", rows, variance="v", area="name", occasion="year", **options)

    waves = panel.assign(year="wave " + (panel["year"] - 1993).astype(str))
    assert list(fit(waves).steps) == ["wave 8", "wave 9", "wave 10", "wave 12"]
    quarters = panel.assign(year=np.repeat(["Q3 2019", "Q4 2019", "Q1 2020", "Q2 2020"], 36))
    with pytest.raises(sb.InputError, match="order of the occasions"):
        fit(quarters)
    assert list(fit(quarters, time_effect="independent").components) == ["sigma21", "sigma22"]
    assert any("AR(1) needs" in note for note in fit(panel[:72]).notes)
    with pytest.raises(sb.InputError, match="two occasions"):
        fit(panel[:36])


def test_every_kind_of_fit_converges_on_flat_and_curved_likelihoods(pairs):
    rng = np.random.default_rng(6)
    for sample in range(60):
        occasions, v = (1, 3, 3)[sample % 3], np.exp(2 * rng.normal(size=36))
        area, year = np.divmod(np.arange(36), occasions)
        y = rng.choice([0, 5]) * rng.normal(size=36)[area] + np.sqrt(v) * rng.normal(size=36)
        rows = pd.DataFrame({"name": [f"D{i}" for i in area], "year": year, "y": y, "v": v})
        links = [pair for pair in pairs if set(pair) <= set(rows["name"])] if sample % 3 < 2 else None
        occasion = "year" if occasions > 1 else None
        fit = sb.fay_herriot("y ~ 1", rows, variance="v", area="name", neighbours=links, occasion=occasion)
        assert (fit.table["mse"] > 0).all()


def test_peaks_at_the_limits_of_rho_with_a_tiny_variance_are_found(districts):
    rng, pairs = np.random.default_rng(1), [(f"D{i}", f"D{i + 1}") for i in range(35) if i % 12 != 11]
    points = [{"sigma2": s, "rho": rho} for s in np.geomspace(1e-8, 1e-5, 7) for rho in (-0.999, 0.999)]
    grid = [effect_covariance(districts, pairs, point) for point in points]
    for _ in range(20):
        rows = districts.assign(p=rng.normal(size=36), v=1.0)
        fit = sb.fay_herriot("p ~ x", rows, variance="v", area="name", neighbours=pairs, method="ml")
        assert fit.loglik >= max(by_definition(rows, g)["ml"] for g in grid) - 1e-6


@pytest.mark.parametrize(("side", "occasions", "method"), [(24, 1, "reml"), (24, 1, "ml"), (11, 4, "reml")])
def test_selected_inverses_give_the_mse_of_the_solves(monkeypatch, side, occasions, method):
    """The solves are those that the first test holds to the definition."""
    rng, count = np.random.default_rng(1), side**2
    links = [(i, i + 1) for i in range(count - 2)] + [(i, i + side) for i in range(0, count - side - 1, 2)]
    area, year = np.divmod(np.arange(count * occasions), occasions)
    effect = np.convolve(rng.normal(size=count), [0.6, 1, 0.6], "same")[area]
    drift = np.convolve(rng.normal(size=len(area)), [1, 0.7], "same") * (occasions > 1)
    rows = pd.DataFrame({"name": area, "year": year, "v": rng.uniform(0.2, 1, len(area))})
    rows["y"] = (effect + drift + rows["v"] ** 0.5 * rng.normal(size=len(area))).mask(area % 50 == 7)
    options = {"variance": "v", "area": "name", "neighbours": links, "method": method}
    options["occasion"] = "year" if occasions > 1 else None
    with monkeypatch.context() as patch:
        patch.delattr(second_order, "by_columns")
        found = sb.fay_herriot("y ~ 1", rows, **options)
    monkeypatch.setattr(second_order, "_FEW_ROWS", np.inf)
    expected = sb.fay_herriot("y ~ 1", rows, **options)
    pd.testing.assert_frame_equal(found.model_scale, expected.model_scale, rtol=1e-6, atol=0)
    assert found.component_se == pytest.approx(expected.component_se, rel=1e-5)


@pytest.mark.parametrize("occasion", [None, "year"])
@pytest.mark.parametrize("size", [0, 1])
def test_the_start_for_large_maps_leads_to_the_same_peak(monkeypatch, panel, pairs, occasion, size):
    """The other start is the one that the first test holds to the definition."""
    rows = panel if occasion else panel.drop_duplicates("name")
    noise = rows["v"] ** 0.5 * np.random.default_rng(1).normal(size=len(rows))
    rows = rows.assign(p=(size * rows["p"] + noise).mask(rows["name"] == "D5"))
    options = {"variance": "v", "area": "name", "neighbours": pairs, "occasion": occasion}
    expected = sb.fay_herriot("p ~ x", rows, **options)
    monkeypatch.setattr(reml, "_MANY_GROUPS", 0)
    found = sb.fay_herriot("p ~ x", rows, **options)
    pd.testing.assert_frame_equal(found.model_scale, expected.model_scale, rtol=1e-5, atol=0)


def test_a_variance_on_which_the_likelihood_hardly_depends():
    """σ₂² is a thousandth of its standard error. The peak was found from the definition, with 40 digits."""
    rng, (area, time) = np.random.default_rng(1), np.divmod(np.arange(36), 3)
    *_, (noise, v) = [(rng.normal(size=36), rng.uniform(0.5, 2, 36)) for _ in range(3)]
    rows = pd.DataFrame({"area": area, "time": time, "y": 30 * np.sin(area / 2) + noise, "v": v})
    ring = [(i, (i + 1) % 12) for i in range(12)]
    fit = sb.fay_herriot("y ~ 1", rows, variance="v", area="area", neighbours=ring, occasion="time")
    peak = {"sigma21": 12.9257559, "rho1": 0.999, "sigma22": 0.00033069954, "rho2": 0.52004589}
    assert fit.components == pytest.approx(peak, rel=3e-4)


def test_terms_that_stand_in_for_the_area_effect(panel):
    with pytest.raises(sb.InputError, match="every area a level of its own"):
        sb.fay_herriot("p ~ name", panel, variance="v", area="name", occasion="year")
    # With a term for each group of mutual neighbours, ρ and σ² can hardly be told apart.
    rng = np.random.default_rng(6)
    group = np.sort(rng.integers(0, 8, 64))
    rows = pd.DataFrame({"name": range(64), "group": group, "v": rng.uniform(0.5, 1.5, 64)})
    rows["y"] = rng.normal(size=8)[group] + 1.4 * rng.normal(size=64)
    neighbours = pd.DataFrame((group[:, None] == group) - np.eye(64))
    fit = sb.fay_herriot("y ~ factor(group)", rows, variance="v", area="name", neighbours=neighbours)
    assert (fit.table["mse"] < rows["v"]).all()
    assert (fit.table["flag"] == "mse-guarded").all()


def test_a_fit_that_does_not_converge_is_never_returned(districts, pairs, monkeypatch):
    monkeypatch.setattr(newton, "_ITERATIONS", 1)
    with pytest.raises(sb.ConvergenceError, match="did not converge"):
        sb.fay_herriot("p ~ x", districts, variance="v", area="name", neighbours=pairs)

"""Benchmarking, counts, diagnostics, Moran's I, comparisons and the command."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.cli import main


@pytest.fixture
def fit(districts):
    return sb.fay_herriot("p ~ x", districts, variance="v", area="name", transform="logit")


@pytest.fixture
def by_hand():
    """σ² = 0.0225 and γ = 0.9, so the estimates are 0.48, 0.12, 0.30, 0.39 and 0.21."""
    rows = pd.DataFrame({"p": [0.5, 0.1, 0.3, 0.4, 0.2], "v": 0.0025, "N": [100, 200, 100, 100, 0]})
    return sb.fay_herriot("p ~ 1", rows, variance="v")


def test_benchmarking_by_hand(by_hand):
    before = np.array([0.48, 0.12, 0.30, 0.39, 0.21])  # they total 141 people, and the direct estimates 140
    ratio = by_hand.benchmark("N", total=282)
    np.testing.assert_allclose(ratio.table["estimate"], 2 * before)
    np.testing.assert_allclose(ratio.table["mse"], by_hand.table["mse"] + before**2)
    np.testing.assert_allclose(ratio.table["upper"], 2 * before + 1.959964 * ratio.table["se"])
    difference = by_hand.benchmark("N", mean=0.3, method="difference")
    np.testing.assert_allclose(difference.table["estimate"], before + 0.018)
    np.testing.assert_allclose(by_hand.benchmark("N").table["estimate"], before * 140 / 141)


def test_benchmarked_counts_are_numbers_of_people(by_hand):
    table = by_hand.benchmark("N", total=282).table
    assert table.loc[0, ["count", "count_upper"]].tolist() == pytest.approx([96, 100])
    percentages = sb.fay_herriot("p ~ 1", by_hand.data.eval("p = 100 * p").assign(v=25), variance="v")
    result = percentages.benchmark("N")
    assert result.table["estimate"][0] == pytest.approx(48 * 140 / 141)
    assert "count" not in result.table and "No counts" in result.notes[-1]


def test_each_region_and_occasion_meets_its_target(fit, districts, panel):
    totals = {"south": 11_000, "north": 12_000, "east": 13_000}
    result = fit.benchmark(districts.set_index("name")["people"][::-1], total=totals, by="region")
    assert result.table.groupby("group")["count"].sum().to_dict() == pytest.approx(totals)
    assert result.table.eval("0 < lower < estimate < upper < 1").all()
    assert "Benchmarked" in repr(result)
    timed = sb.fay_herriot("p ~ x", panel, variance="v", area="name", occasion="year")
    totals = {2001: 7e4, 2002: 7.1e4, 2003: 7.2e4, 2005: 7.3e4}
    table = timed.benchmark("people", total=totals).table
    assert table.groupby("occasion")["count"].sum().to_dict() == pytest.approx(totals)
    with pytest.raises(sb.InputError, match="Each occasion needs its own"):
        timed.benchmark("people", mean=0.4)


@pytest.mark.parametrize(
    ("population", "options", "message"),
    [
        ("people", {"mean": 20}, "range of the logit"),
        ("people", {"mean": 0.002}, "is a mean of 0.002"),
        ("people", {"total": 0.2}, "estimates average"),
        ("people", {"mean": 0.2, "total": 5}, "not both"),
        ("people", {"mean": 0.2, "by": "region"}, "keyed by the groups"),
        ("people", {"mean": {"east": 0.2}, "by": "region"}, "no row in mean.*north"),
        ("people", {"mean": "p"}, "varies in the group"),
        ({"D0": 5}, {}, "no row in population.*D1"),
        (pd.Series(range(36)), {}, "matched by name"),
        ([1] * 36, {}, "by name"),
    ],
)
def test_bad_benchmarks_are_named(fit, population, options, message):
    with pytest.raises(sb.InputError, match=message):
        fit.benchmark(population, **options)


def test_counts_and_diagnostics_by_hand(by_hand, districts):
    # MSE = g1 + g2 + 2·g3 = 0.00225 + 0.00005 + 0.0002, which is the sampling variance.
    counts = by_hand.counts("N").table
    assert list(counts["estimate"]) == pytest.approx([48, 24, 30, 39, 0])
    assert counts.loc[0, ["se", "upper"]].tolist() == pytest.approx([5, 48 + 1.959964 * 5])
    first = by_hand.diagnostics().iloc[0]
    assert [first.residual, first.gamma, first.gain, first.efficiency] == pytest.approx(
        [0.2 / 0.025**0.5, 0.9, 0, 1]
    )
    with pytest.raises(sb.InputError, match="by 100"):
        sb.fay_herriot("p ~ x", districts.eval("p = 100 * p"), variance="v").counts("people")


def test_morans_moments_are_those_of_every_permutation():
    y = np.array([1.0, 2, 4, 7, 3, 9])
    rows = pd.DataFrame({"name": list("abcdefg"), "y": [*y, np.nan], "v": 1})
    pairs = [("a", "b"), ("b", "c"), ("c", "d"), ("b", "e"), ("e", "f"), ("f", "g")]
    weights = np.zeros((6, 6))
    weights[[0, 1, 2, 1, 4], [1, 2, 3, 4, 5]] = 1
    weights = (weights + weights.T) / (weights + weights.T).sum(axis=1, keepdims=True)
    every = [z @ weights @ z / (z @ z) for z in map(np.array, permutations(y - y.mean()))]
    fit = sb.fay_herriot("y ~ 1", rows, variance="v", area="name")
    found = fit.moran(pairs)[["moran", "expected", "se"]]
    np.testing.assert_allclose(found, [[every[0], np.mean(every), np.std(every)]] * 2)
    with pytest.raises(sb.InputError, match="needs neighbours"):
        fit.moran()


def test_a_comparison_names_its_models_and_keeps_to_one_outcome(districts):
    table = sb.compare_fay_herriot({"mean": "p ~ 1", "slope": "p ~ x"}, districts, variance="v").table
    assert table[["model", "df", "rank"]].to_numpy().tolist() == [["mean", 2, 2], ["slope", 3, 1]]
    with pytest.raises(sb.InputError, match="one outcome"):
        sb.compare_fay_herriot(["p ~ 1", "x ~ 1"], districts, variance="v")
    with pytest.raises(sb.InputError, match=r"Model 2 \(p ~ z\)"):
        sb.compare_fay_herriot(["p ~ 1", "p ~ z"], districts, variance="v")


@pytest.mark.parametrize(
    ("flags", "in_python"),
    [
        ([], lambda fit: fit),
        (["--population", "people"], lambda fit: fit.counts("people")),
        (["--population", "people", "--total", "35000"], lambda fit: fit.benchmark("people", total=35000)),
    ],
)
def test_the_command_saves_what_python_gives_and_can_repeat_it(districts, fit, tmp_path, flags, in_python):
    districts.to_csv(tmp_path / "d.csv", index=False)
    model = ["--formula", "p ~ x", "--variance", "v", "--area", "name", "--transform", "logit"]
    first = ["fh", str(tmp_path / "d.csv"), *model, *flags]
    for folder, command in {"a": first, "b": ["rerun", str(tmp_path / "a/run.json")]}.items():
        with pytest.raises(SystemExit, match=r"^0$"):
            main([*command, "--out", str(tmp_path / folder)])
        saved = pd.read_csv(tmp_path / folder / "estimates.csv")
        np.testing.assert_allclose(saved["estimate"], in_python(fit).table["estimate"])


def test_neighbours_from_a_map_take_corrections(districts, tmp_path):
    import geopandas
    from shapely import box

    squares = [box(i % 6, i // 6, i % 6 + 1, i // 6 + 1) for i in range(36)]
    boundaries = geopandas.GeoDataFrame(districts[["name"]], geometry=squares, crs=4326)
    options = {"variance": "v", "area": "name", "neighbours": boundaries}
    expected = sb.fay_herriot("p ~ x", districts, **options)
    districts.loc[0, "name"] = "Old name"
    with pytest.raises(sb.InputError, match="Old name"):
        sb.fay_herriot("p ~ x", districts, **options)
    names = {"Old name": "D0"}
    models = sb.compare_fay_herriot(["p ~ x"], districts, map_names=names, method="reml", **options)
    assert models.fits[1].aic == pytest.approx(expected.aic)
    moran = models.fits[0].moran(boundaries, map_names=names)
    assert moran["moran"][0] == pytest.approx(expected.moran()["moran"][0])

    data, shapes, corrections = (tmp_path / name for name in ("d.csv", "map.geojson", "names.csv"))
    districts.to_csv(data, index=False)
    boundaries.to_file(shapes)
    corrections.write_text("data,map\nOld name,D0\n")
    first = ["fh", data, "--formula", "p ~ x", "--variance", "v", "--area", "name", "--neighbours", shapes]
    commands = {"a": [*first, "--map-names", corrections], "b": ["rerun", tmp_path / "a/run.json"]}
    for folder, command in commands.items():
        with pytest.raises(SystemExit, match=r"^0$"):
            main([*map(str, command), "--out", str(tmp_path / folder)])
        saved = pd.read_csv(tmp_path / folder / "estimates.csv")
        np.testing.assert_allclose(saved["estimate"], expected.table["estimate"], rtol=1e-6)


def test_the_command_compares_and_refuses(districts, tmp_path, capsys):
    districts.to_csv(tmp_path / "d.csv", index=False)
    command = ["fh", str(tmp_path / "d.csv"), "--formula", "p ~ x", "--variance", "v"]
    with pytest.raises(SystemExit, match=r"^0$"):
        main([*command, "--formula", "p ~ 1"])
    assert "delta_aic" in capsys.readouterr().out
    refused = {
        "--population": ["--mean", "0.2"],
        "plain number": ["--population", "people", "--total", "35,000"],
        "--benchmark='rato'": ["--population", "people", "--benchmark", "rato"],
    }
    for message, flags in refused.items():
        with pytest.raises(SystemExit, match=r"^2$"):
            main([*command, *flags])
        assert message in capsys.readouterr().err

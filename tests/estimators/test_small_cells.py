"""No sum or difference of what is saved gives one record back, and the flags say what a value rests on."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb

SIZES = {"A": 40, "B": 12, "C": 30, "D": 25, "E": 35, "F": 20}
REGIONS = dict(zip(SIZES, "NNNSSS", strict=True))
BY_CLASS = ["post-stratified-synthetic", "sample-size-dependent"]


def people(seed=1):
    area = np.repeat(list(SIZES), list(SIZES.values()))
    y = np.random.default_rng(seed).normal(50, 10, len(area))
    frame = pd.DataFrame({"area": area, "y": y, "w": 10.0, "kind": np.resize(["a", "a", "b"], len(area))})
    return frame.assign(region=frame["area"].map(REGIONS))


def survey(frame, **columns):
    return sb.read_survey(frame, area="area", weight="w", **columns)


def withheld(table, by="area"):
    return table[by][table["flag"].str.contains("withheld")].tolist()


def class_sizes(**further):
    n = np.array(list(SIZES.values()))
    return pd.DataFrame({"area": list(SIZES), "a": 7 * n + [9, 0, 30, 5, 0, 8], "b": 3 * n, **further})


@pytest.mark.parametrize(("blank", "areas"), [(1, ["B"]), (2, ["B"]), (3, [])])
def test_a_few_records_of_no_area_are_covered_by_the_smallest_area(blank, areas):
    frame = people()
    frame.loc[: blank - 1, "area"] = None
    assert withheld(sb.estimate(survey(frame), "y").withheld().table) == areas


def test_a_record_of_no_area_is_covered_among_the_regions_too():
    frame = people()
    frame.loc[0, "area"] = None
    saved = sb.estimate(survey(frame, region="region"), "y").withheld()
    assert (withheld(saved.regions, "region"), withheld(saved.table)) == (["S"], ["F"])


def test_a_record_whose_region_is_blank_counts_in_that_of_its_area():
    frame = people()
    frame.loc[0, "region"] = None
    result = sb.estimate(survey(frame, region="region"), "y")
    assert result.regions["n"].sum() == result.overall["n"].item()


def test_a_record_of_no_group_is_in_nothing_that_is_saved():
    frame = people()
    frame.loc[0, "kind"] = None
    one, other = (
        sb.estimate(survey(own, region="region"), "y", by="kind", method=["direct", "composite"]).withheld()
        for own in (frame, frame.assign(y=frame["y"].mask(frame.index == 0, 61.5)))
    )
    for name, table in one.tables().items():
        pd.testing.assert_frame_equal(table, other.tables()[name])


def test_a_post_stratum_of_one_record_is_merged_with_the_next_smallest():
    frame, sizes = people(), class_sizes(c=[1, 2, 3, 1, 2, 1])
    frame.loc[0, "kind"] = "c"
    saved = sb.estimate(survey(frame), "y", method=BY_CLASS, post_strata="kind", sizes=sizes).withheld().table
    merged = survey(frame.replace({"kind": {"c": "b"}}))
    sizes = sizes.assign(b=sizes["b"] + sizes["c"]).drop(columns="c")
    expected = sb.estimate(merged, "y", method=BY_CLASS, post_strata="kind", sizes=sizes).table
    numbers = ["estimate", "se", "lower", "upper", "se_design", "cv"]
    pd.testing.assert_frame_equal(saved[numbers], expected[numbers])
    assert saved["flag"].str.contains("small post-strata merged").all()


def test_post_strata_give_a_small_area_its_synthetic_estimate():
    frame = people()
    frame = frame.drop(frame.index[frame["area"] == "B"][1:])
    result = sb.estimate(survey(frame), "y", method=BY_CLASS, post_strata="kind", sizes=class_sizes())
    saved = result.withheld().table.query("area == 'B'")
    assert saved["estimate"].tolist() == pytest.approx([result.table["estimate"][1]] * 2)
    assert set(saved["flag"]) == {"withheld; from the post-strata alone"}


def test_post_strata_do_not_add_up_to_the_whole_less_one_record():
    frame = people()
    frame.loc[0, "area"] = None
    result = sb.estimate(survey(frame), "y", method=BY_CLASS, post_strata="kind", sizes=class_sizes())
    assert result.withheld().table["estimate"].isna().all()


@pytest.mark.parametrize(("thin", "left"), [(0, "newer"), (1, "older")])
def test_an_area_that_is_withheld_in_one_survey_says_that_it_rests_on_the_other(thin, left):
    frames = [people(1), people(2)]
    frames[thin] = frames[thin].drop(frames[thin].index[frames[thin]["area"] == "B"][1:])
    result = sb.estimate([survey(frame) for frame in frames], "y", method="s2-direct")
    row = result.withheld().table.set_index("area").loc["B"]
    assert row["estimate"] == pytest.approx(frames[1 - thin].query("area == 'B'")["y"].mean())
    assert row["flag"] == f"withheld; one occasion only ({left})"


def test_where_a_small_group_has_no_records_it_is_not_sampled():
    frame = people()
    frame.loc[[0, 1], "kind"] = "c"
    saved = sb.estimate(
        survey(frame, region="region"), "y", by="kind", method=["direct", "smoothed"]
    ).withheld()
    for table, sampled in ((saved.table, "area == 'A'"), (saved.regions, "region == 'N'")):
        rows = table.query("group == 'c'")
        assert rows["estimate"].isna().all()
        assert set(rows.query(sampled)["flag"]) == {"withheld"}
        assert set(rows.query(f"method == 'direct' and not {sampled}")["flag"]) == {"not sampled"}
        assert rows.query(f"not {sampled}")["flag"].str.contains("not sampled").all()


def test_saved_fay_herriot_estimates_do_not_depend_on_a_withheld_record():
    """Its effect and the others' add up to 0, so the others' would give it back."""
    tables = []
    for value in (20, 95):
        frame = pd.concat([people(), people()[:1].assign(area="G", y=value)])
        frame["y"] += 6 * pd.factorize(frame["area"])[0]
        result = sb.estimate(survey(frame), "y", method="fay-herriot").withheld()
        tables.append((result.table[["estimate", "se", "flag"]], result.model, result.fit.coefficients))
    for first, second in zip(*tables, strict=True):
        pd.testing.assert_frame_equal(first, second)

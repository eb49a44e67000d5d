"""Polars, Arrow and a dict of columns give what the same DataFrame gives, wherever a table is taken."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import sae_bridge as sb

ROW = np.arange(240)
PEOPLE = pd.DataFrame(
    {
        "area": [f"d{k}" for k in ROW % 8],
        "x": np.cos(ROW),
        "y": 20 + ROW % 8 + np.cos(ROW) + 3 * np.sin(ROW * ROW),
        "months": 1.0 + ROW * 7 % 50,
        "died": 1 * (ROW % 5 == 0),
    }
)
AREAS = PEOPLE.groupby("area", as_index=False)[["x", "y"]].mean().assign(v=0.5, size=900)
FORMS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
    "dict": lambda frame: frame.to_dict("list"),
}


def fit(form):
    return sb.fay_herriot("y ~ x", form(AREAS), variance="v", area="area")


JOBS = {
    "estimate": lambda form: (
        sb.estimate(
            sb.read_survey(form(PEOPLE), area="area"),
            "y",
            method="smoothed",
            covariates=form(AREAS[["area", "x"]]),
            sizes=form(AREAS[["area", "size"]]),
        ).table
    ),
    "mortality": lambda form: (
        sb.mortality(sb.read_births(form(PEOPLE), area="area", time="months", event="died"), "imr").table
    ),
    "benchmark": lambda form: fit(form).benchmark(form(AREAS[["area", "size"]])).table,
    "predict": lambda form: fit(form).predict(form(pd.DataFrame({"x": [0.0, 0.01]}))),
    "nested_error": lambda form: (
        sb.nested_error(
            "y ~ x", form(PEOPLE), area="area", census=form(pd.concat([PEOPLE] * 2)[["area", "x"]]), draws=0
        ).table
    ),
    "survival": lambda form: sb.survival_model("x", form(PEOPLE), time="months", event="died").predict(
        form(PEOPLE[["x"]][:2]), [12]
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("job", JOBS)
def test_any_table_gives_the_same_result(job, form):
    assert_frame_equal(JOBS[job](FORMS[form]), JOBS[job](lambda frame: frame))


def test_a_dict_of_lists_is_still_each_areas_neighbours():
    names = list(AREAS["area"])
    ring = {name: [names[k - 1], names[(k + 1) % 8]] for k, name in enumerate(names)}
    pairs = pl.DataFrame([(a, b) for a in ring for b in ring[a]], ["from", "to"], orient="row")
    tables = [
        sb.fay_herriot("y ~ 1", AREAS, variance="v", area="area", neighbours=n).table
        for n in (ring, pairs, pairs.to_dict(as_series=False))
    ]
    for table in tables[1:]:
        assert_frame_equal(table, tables[0])


def test_polars_own_types():
    frame = pl.DataFrame(
        {
            "area": pl.Series(["low", "high", "low", "high"], dtype=pl.Enum(["low", "high"])),
            "ill": [True, False, None, True],
            "day": [datetime.date(2020, 1, 1)] * 4,
        }
    )
    table = sb.estimate(sb.read_survey(frame, area="area"), "ill").table
    assert list(zip(table["area"], table["estimate"], strict=True)) == [("low", 1), ("high", 0.5)]


def test_columns_of_unequal_length_are_refused():
    with pytest.raises(sb.InputError, match="differ in length: 1, 2"):
        sb.read_survey({"a": [1], "b": [1, 2]})

"""`missing=`, and the keywords that take a doubtful file at face value."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.errors import Ambiguous

ROWS = np.arange(200)
DIED = ROWS % 4 == 0
OWN = pd.DataFrame(
    {
        "dob": 1300 + ROWS % 60,
        "doi": 1400,
        "q1": 1 - DIED,
        "q2": 1 * DIED,
        "age": np.where(DIED, ROWS % 23, np.nan),
        "t": np.where(DIED, ROWS % 23, 100 - ROWS % 60),
        "place": 1 + ROWS % 3,
        "psu": 1 + ROWS % 7,
        "layer": 1,
    }
)
DESIGN = {"area": "place", "cluster": "psu", "stratum": "layer"}
DATED = {"birth": "dob", "interview": "doi", "alive": "q1", "age_at_death": "age"}
TIMED = {"time": "t", "event": "q2"}


def with_code(frame, title, code):
    """The first child, who died, gets the code."""
    return frame.assign(**{title: [code, *frame[title][1:]]})


@pytest.mark.parametrize(
    ("title", "code", "roles"),
    [
        ("q1", 3, DATED),
        ("q1", "unsure", DATED),
        ("age", 88, DATED),
        ("dob", 1111, DATED),
        ("doi", 1555, DATED),
        ("q2", 9, TIMED),
        ("q2", 9, TIMED | {"event_value": 1}),
        ("t", 88, TIMED),
        ("t", 88, {"current_age": "t", "current_age_unit": "months", "alive": "q1", "age_at_death": "t2"}),
        ("place", 77, DATED),
        ("psu", 77, DATED),
        ("layer", 77, DATED),
    ],
)
def test_a_declared_code_is_no_survivor_age_date_or_place(title, code, roles):
    frame = with_code(OWN, title, code)
    frame["t2"] = frame["t"].where(DIED)
    found = sb.read_births(frame, missing={title: [code], "t2": [88]}, **roles, **DESIGN)
    pd.testing.assert_frame_equal(found.records, sb.read_births(frame[1:], **roles, **DESIGN).records)
    assert any("1 of 200 rows was left out" in note for note in found.notes)


@pytest.mark.parametrize(("title", "code"), [("b7", 88), ("b6", 288)])
def test_a_declared_age_makes_no_survivor_where_the_age_alone_tells_of_a_death(title, code):
    ages = OWN["age"] + (200 if title == "b6" else 0)
    frame = with_code(pd.DataFrame({"b3": OWN["dob"], "v008": 1400, title: ages}), title, code)
    found = sb.read_births(frame, missing={title: [code]}, weight=False, cluster=False).records
    assert found["time"].tolist() == OWN["t"][1:].tolist()


@pytest.mark.parametrize(
    ("frame", "roles", "deaths"),
    [
        (OWN.rename(columns={"t": "days"}), {"time": "days", "event": "q2"}, DIED),
        (OWN.rename(columns={"q2": "censored"}), {"time": "t", "event": "censored"}, DIED),
        (OWN.assign(censored=np.where(DIED, "Yes", "No")), {"time": "t", "event": "censored"}, DIED),
        (OWN.rename(columns={"q1": "any_death"}), DATED | {"alive": "any_death"}, DIED),
        (OWN, {"time": "age2", "event": "q1"}, ~DIED),
        (OWN, {"time": "age2", "alive": "q2"}, ~DIED),
        (OWN.assign(dob=OWN["dob"] + 616, doi=2016), DATED, DIED),
    ],
)
def test_a_doubt_names_the_keywords_that_take_the_file_as_it_stands(frame, roles, deaths):
    frame = frame.assign(age2=ROWS % 59)
    with pytest.raises(Ambiguous) as refusal:
        sb.read_births(frame, **roles)
    found = sb.read_births(frame, **refusal.value.as_it_stands | roles)
    assert found.records["event"].tolist() == deaths.tolist()


def test_event_may_stand_for_alive_in_a_standard_file():
    frame = pd.DataFrame({"b3": OWN["dob"], "v008": 1400, "b7": OWN["age"], "q2": OWN["q2"]})
    found = sb.read_births(frame, event="q2", weight=False, cluster=False)
    assert found.records["event"].tolist() == DIED.tolist()

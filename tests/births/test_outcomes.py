"""What a column of events means."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.mortality.births.outcomes import events
from sae_bridge.files.labelled import labelled_frame
from sae_bridge.files.tables import Table
from sae_bridge.notes import collecting


def read(name, values, labels=None, **options):
    table = Table(labelled_frame({name: values}, {name: labels or {}}), "the data")
    with collecting() as notes:
        return events(table, name, **options).tolist(), notes


@pytest.mark.parametrize("name", ["b5", "B5_01", "KIDALIVE", "alive", "childAlive", "is_alive", "Survived"])
@pytest.mark.parametrize("values", [[1, 0], [True, False], ["Yes", "No"]])
def test_a_column_of_survivors_needs_its_value(name, values):
    with pytest.raises(sb.InputError, match=r"who is alive.*event_value=0"):
        read(name, values)
    assert read(name, values, value=0) == read(name, values, value=values[1]) == ([0, 1], [])


def test_words_outrank_the_name():
    assert read("alive", ["alive", "dead"]) == ([0, 1], [])
    assert read("b5", [1, 0], {0: "dead", 1: "alive"}) == ([0, 1], [])


@pytest.mark.parametrize(
    ("event", "none"),
    [
        ("Child died", "Child is alive"),
        ("Died", "Did not die"),
        ("Dead (any cause)", "Still living"),
        ("event", "event-free"),
        ("failure", "censored"),
        ("No longer alive", "Alive without disease"),
    ],
)
def test_phrases_outrank_their_codes(event, none):
    assert read("q", [1, 0], {1: event, 0: none}) == ([1, 0], [])
    found, notes = read("q", [0, 1], {0: event, 1: none})
    assert found == [1, 0] and (event == "Died" or f"the event is {event!r}" in notes[0])


def test_one_telling_label_is_refused_only_against_its_code():
    assert read("q", [0, 1], {0: "Other", 1: "Has died"}) == ([0, 1], [])
    with pytest.raises(sb.InputError, match="labels and codes disagree"):
        read("q", [0, 1], {1: "Other", 0: "Has died"})
    assert read("q", [0, 1], {0: "Died of other causes", 1: "Died of cancer"}) == ([0, 1], [])
    assert read("q", [0, 1], {0: "Cancer death", 1: "Non-cancer death"}) == ([0, 1], [])


def test_the_variable_label_is_heeded():
    def labelled(title, keyword):
        return events(Table(labelled_frame({"q": [0, 1]}, {}, {"q": title}), "the data"), "q", keyword)

    assert labelled("Status (0 = alive)", "event").tolist() == [0, 1]
    for title, keyword in [("Child is alive", "event"), ("Has the child died?", "alive")]:
        with pytest.raises(sb.InputError, match="event_value=0"):
            labelled(title, keyword)


@pytest.mark.parametrize(
    "name",
    ["not_dead", "event_free", "censored", "CNSR", "right_censored", "assisted_living", "dead_or_alive"],
)
def test_a_name_that_is_used_both_ways_needs_its_value(name):
    with pytest.raises(sb.InputError, match="often means the opposite"):
        read(name, [1, 0])
    assert read(name, [1, 0], value=1) == ([1, 0], [])


def test_status_of_one_and_two_and_competing_causes():
    with pytest.raises(sb.InputError, match="event_value=2"):
        read("status", [1, 2])
    np.testing.assert_array_equal(read("status", [1, 2, np.nan], value=2)[0], [0, 1, np.nan])
    causes = {0: "none", 1: "transplant", 2: "cancer", 3: "stroke"}
    found, (note,) = read("status", [0, 1, 2, 3], causes, value=[2, "Stroke"])
    assert found == [0, 0, 1, 1] and "censored where it holds none, transplant" in note
    with pytest.raises(sb.InputError, match="never holds '3'"):
        read("status", [1, 2], value=3)


def test_births_take_the_same_rule():
    frame = pd.DataFrame({"t": [30, 2], "b5": [1, 0], "died": [0, 1]})
    assert sb.read_births(frame, time="t", event="b5", event_value=0).records["event"].tolist() == [0, 1]
    with pytest.raises(sb.InputError, match="Give it as event"):
        sb.read_births(frame, time="t", alive="died")

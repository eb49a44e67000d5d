import pytest

from sae_bridge.errors import AnalysisWarning
from sae_bridge.notes import collecting, doubt, note, noted


def test_a_collector_keeps_order_drops_repeats_and_hides_its_notes_from_the_outer_one():
    with collecting() as outer:
        note("b", "a", "b")
        with pytest.raises(ValueError, match="failed"), collecting():
            note("of a trial")
            raise ValueError("failed")
        note("c")
        assert noted() == ("b", "a", "c")
    assert outer == ["b", "a", "c"] and noted() == ()


def test_with_no_collector_only_a_doubt_is_a_warning():
    with pytest.warns(AnalysisWarning) as caught:
        note("Plain.", doubt("Odd."))
    assert [str(warning.message) for warning in caught] == ["Odd."]

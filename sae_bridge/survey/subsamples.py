"""The weight of variables that were asked of a subsample."""

from dataclasses import replace

from sae_bridge.files.tables import match_column
from sae_bridge.flags import Topic, doubt
from sae_bridge.survey.layouts import weight_for
from sae_bridge.survey.records import AnySurvey, Survey, origin_of


def weighted_for(survey: AnySurvey, names: list[str]) -> AnySurvey:
    """The survey with the weight that belongs to these variables."""
    origin = origin_of(survey)
    if not origin or origin.programme != "DHS" or survey._outcomes:
        return survey
    return replace(survey, notes=(*survey.notes, *_other_weight(survey, names)))


def _other_weight(survey: Survey, names: list[str]) -> list[str]:
    used, own = survey.columns.get("weight", ""), weight_for(names)
    if not own or own == used.casefold() or "weight" in survey.call.options:
        return []
    if not match_column(survey.variables, own, survey.name):
        return []
    text = (
        f"The weight is {used}, but DHS gives {own} for these variables. Read the survey with weight={own!r}."
    )
    return [doubt(text, Topic.DESIGN)]

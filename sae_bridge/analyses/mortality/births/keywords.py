"""The keywords of `read_births`."""

from typing import Any, Literal, get_args

from sae_bridge.errors import InputError
from sae_bridge.options.option import Choice, NumberOrText, Option, Truth, microdata
from sae_bridge.survey.keywords import AREAS_OF_RECORDS, DESIGN_OF_RECORDS, OTHER_COLUMNS, column

AgeUnit = Literal["months", "years"]
Calendar = Literal["gregorian", "ethiopian", "nepali", "afghan"]


class _Cell(NumberOrText):
    metavar = "VALUE"

    def check(self, keyword: str, value: Any) -> Any:
        if not isinstance(value, str | int | float) or value != value:
            raise InputError(f"{keyword}={value!r} must be a number, a label, True or False.")
        return value


EVENT_VALUE = Option(
    _Cell(), None, "The value of --event that is the event: 0 for DHS's b5, 2 for R's status.", several=True
)


OPTIONS = {
    "read_births": {
        "source": microdata(
            doc="A row for each birth: a path, a pandas, Polars or Arrow table, or a dict of columns."
        ),
        **AREAS_OF_RECORDS,
        "birth": column("Date of birth, or its month code."),
        "interview": column("Date of interview, or its month code."),
        "alive": column("Whether the child is alive."),
        "age_at_death": column("Age at death, in completed months."),
        "current_age": column("Age of a living child, where there are no dates."),
        "current_age_unit": Option(Choice(get_args(AgeUnit)), None, "The unit of --current-age."),
        "time": column("Age at death or at interview, in a table of time and event."),
        "event": column("Whether the child died."),
        "event_value": EVENT_VALUE,
        "in_months": Option(Truth(), False, "The ages are in months, though they look otherwise."),
        "calendar": Option(
            Choice(get_args(Calendar)), None, "The dates' calendar, where the file does not say."
        ),
        **DESIGN_OF_RECORDS,
        **OTHER_COLUMNS,
    }
}

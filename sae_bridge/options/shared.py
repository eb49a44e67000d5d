"""The rows that several families share."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

from sae_bridge.errors import InputError
from sae_bridge.options.option import (
    Choice,
    Column,
    Graph,
    Kind,
    Number,
    NumberOrText,
    Option,
    Role,
    Text,
    Truth,
    microdata,
    plain,
    several,
    table_of_areas,
)

Limits = Literal["default", "textbook"]

MOST_DRAWS = 1_000_000
_LONGEST_TITLE = 200


class CodesByColumn(Kind):
    metavar = "COLUMN=CODES"

    def check(self, keyword: str, value: Any) -> dict[str, list[Any]]:
        if isinstance(value, Mapping):
            found = {str(name): several(plain(codes)) for name, codes in value.items()}
            if all(isinstance(code, int | float | str) for codes in found.values() for code in codes):
                return found
        raise InputError(
            f"{keyword} takes each column's codes, as in {{'fever': [8, 9], 'age': []}}, or in a command "
            "'fever=8,9,age='."
        )

    def parse(self, text: str) -> Any:
        found: dict[str, list[Any]] = {}
        for part in text.split(","):
            name, sign, code = (piece.strip() for piece in part.rpartition("="))
            if sign:
                codes = found.setdefault(name, [])
            elif not found:
                return text
            codes += [NumberOrText().parse(code)] if code else []
        return found


MISSING = Option(
    CodesByColumn(),
    None,
    "Codes for no answer, as in 'fever=8,9,age='. Nothing after = says none, and 'only' says no others.",
    doc="Each column's codes for no answer, as in {'fever': [8, 9]}. An empty list says that there are none, "
    "and 'only' among them that there are no others.",
)


LEVEL = Option(
    Number(0, 1, strict=True, rule="lie between 0 and 1. For 95% intervals, give 0.95"),
    0.95,
    "The confidence level of the intervals.",
)
LIMITS = Option(
    Choice(get_args(Limits)),
    "default",
    "'textbook' gives R's own limits and tests, which cover less often in small samples.",
)
SEED = Option(Number(0, whole=True), 1, "The same seed gives the same draws.")
DRAWS = Option(Number(1, MOST_DRAWS, whole=True), 1000, "How many samples to draw.")
SHEET = Option(Text("a name"), None, "The sheet, R object or file in a zip, where there are several.")
AREAS = table_of_areas("All areas and their regions, so that unsampled ones get a row.")
COVARIATES = table_of_areas("For smoothed: a row to each area. Every column is used.")
# Without help of their own, as every command that maps has --map-key and --map-names.
NEIGHBOURS = {
    "neighbours": Option(
        Graph(),
        None,
        "A labelled matrix, pairs, a .gal file, a map, or the word 'map' for --map.",
        role=Role.AREAS,
        doc="Who borders whom: a labelled matrix, pairs, a dict of lists, a .gal file or a map.",
    ),
    "map_key": Option(
        Column(), doc="Where `neighbours` is a map: its column of names. By default, the best match."
    ),
    "map_names": table_of_areas(
        doc="Corrections for names that differ on that map: the data's name, then the map's."
    ),
}
DESIGN = {
    name: Option(
        Column(),
        None,
        f"Sampling {name}, or 'none' to do without.",
        words={"none": False},
        doc=f"The column of the sampling {name}. None looks for it, and False does without.",
    )
    for name in ("weight", "cluster", "stratum")
}
PROGRESS = Option(Truth(), role=Role.RUNNING, doc="Show a bar. By default, only on a terminal.")
# The result on which a method is called.
SELF = {"self": microdata()}
# What shapes a report alone. run.json keeps it apart from the call.
REPORT = {
    "map": table_of_areas(),
    "map_key": Option(Column()),
    "map_names": table_of_areas(),
    "title": Option(Text()),
    "suppress": Option(Number(0, whole=True), 3),
}


def checked_title(title: object) -> str | None:
    """A report's title on one line, or None for a blank one."""
    given = REPORT["title"].check("title", title) or ""
    text = " ".join("".join(letter if letter >= " " else " " for letter in given).split())
    if len(text) > _LONGEST_TITLE:
        raise InputError(f"The title has {len(text):,} characters. Shorten it to {_LONGEST_TITLE}.")
    return text or None

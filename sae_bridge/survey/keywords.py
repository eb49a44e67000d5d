"""The keywords of `read_survey`, most of which `read_births` shares."""

from sae_bridge.options.option import (
    Column,
    Number,
    Option,
    microdata,
    table_of_areas,
)
from sae_bridge.options.shared import DESIGN, MISSING, SHEET


def column(help: str, doc: str = "") -> Option:
    return Option(Column(), None, help, doc=doc)


AREAS_OF_RECORDS = {
    "area": column(
        "The areas. Like each flag on columns: give it once, or once for each file.",
        doc="The column of areas. Without it, the whole sample is one area.",
    ),
    "region": column("The regions in which the areas lie."),
    "rename": table_of_areas(
        "Two columns, old name and new, for areas respelled or merged.",
        doc="Old name to new, for areas respelled or merged: a dict or a table of two columns.",
    ),
    "coordinates": microdata("The survey's GPS file, to place clusters in --boundaries.", None),
    "boundaries": table_of_areas("The map for --coordinates. --area is then its column of names."),
}
DESIGN_OF_RECORDS = DESIGN | {
    "stratum": DESIGN["stratum"].but(
        several=True,
        help="Sampling stratum, or 'none' to do without. Columns joined by commas are crossed.",
        doc="The column of strata, or several to cross. None looks for it, and False does without.",
    )
}
OTHER_COLUMNS = {
    "keep": Option(
        Column(), several=True, doc="Columns to load at once. Others are read when an analysis names them."
    ),
    "missing": MISSING,
    "id": Option(
        Column(),
        None,
        "Matches records across surveys. Join columns with commas.",
        several=True,
        doc="The columns that name a record, to match it across surveys.",
    ),
    "auxiliary": column("The auxiliary variable of regression and ratio estimators."),
    "auxiliary_below": Option(Number(), None, "Make the auxiliary 1 below this value, and 0 elsewhere."),
    "sheet": SHEET,
}

OPTIONS = {
    "read_survey": {
        "source": microdata(
            doc="A row for each record: a path, a pandas, Polars or Arrow table, or a dict of columns."
        ),
        **AREAS_OF_RECORDS,
        **DESIGN_OF_RECORDS,
        "fpc": column("Sampling units in the population of each stratum, or the share sampled."),
        **OTHER_COLUMNS,
    }
}

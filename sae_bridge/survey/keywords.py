"""The keywords of `read_survey`, most of which `read_births` shares."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

from sae_bridge.errors import InputError
from sae_bridge.options.option import (
    REQUIRED,
    Choice,
    Column,
    Kind,
    Number,
    Option,
    Text,
    microdata,
    plain,
    table_of_areas,
)
from sae_bridge.options.shared import DESIGN, MISSING, SELF, SHEET

ReplicateType = Literal["brr", "fay", "jk1", "jkn", "bootstrap", "successive-difference"]
CalibrationMethod = Literal["linear", "raking"]


class Totals(Kind):
    def check(self, keyword: str, value: Any) -> dict[str, Any]:
        if not isinstance(value, Mapping) or not value:
            raise InputError(
                f"{keyword} takes each column's total, or its categories' counts, as in "
                "{'sex': {'female': 510, 'male': 490}, 'income': 2e7}."
            )
        return {
            str(name): {plain(k): Number(0).check(f"{name} {k}", plain(n)) for k, n in known.items()}
            if hasattr(known, "items")
            else Number().check(str(name), plain(known))
            for name, known in value.items()
        }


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
        "cluster": DESIGN["cluster"].but(
            several=True,
            help="Sampling cluster, or 'none' to do without. Join those of several stages with commas.",
            doc="The column of clusters, or one for each stage. None looks for it, and False does without.",
        ),
        "fpc": column(
            "Sampling units in the population of each stratum, or the share sampled. One for each stage."
        ).but(several=True),
        "replicates": Option(
            Text("the name of a column, or a prefix"),
            None,
            "Replicate weights: their prefix, columns joined by commas, or 'none' to do without.",
            words={"none": False},
            several=True,
            doc="The replicate weights: a list, or their prefix. None finds the ACS's. False does without.",
        ),
        "replicate_type": Option(Choice(get_args(ReplicateType)), None, "How the replicates were made."),
        "fay_rho": Option(Number(0, 0.99), None, "The share of its weight that Fay's method leaves a PSU."),
        "replicate_scale": Option(
            Number(0),
            None,
            "The multiplier of the replicates' squared deviations: one, or one for each.",
            several=True,
        ),
        **OTHER_COLUMNS,
    },
    ".calibrate": {
        **SELF,
        "totals": Option(Totals(), REQUIRED, doc="By column: its known total, or its categories' counts."),
        "method": Option(Choice(get_args(CalibrationMethod)), "linear", doc="How the weights are moved."),
    },
}

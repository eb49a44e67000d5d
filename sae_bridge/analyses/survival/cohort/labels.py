"""What to call a column in a paper: its variable label, or else its meaning in the DHS standard recode."""

from collections.abc import Sequence

from sae_bridge.files.tables import Table, column

# Files that have passed through R or a spreadsheet have lost their labels.
_DHS = {
    "b0": "Multiple birth",
    "b4": "Sex of child",
    "b11": "Preceding birth interval (months)",
    "bord": "Birth order",
    "m15": "Place of delivery",
    "m18": "Size at birth",
    "m19": "Birth weight (grams)",
    "v012": "Mother's current age",
    "v013": "Mother's current age group",
    "v024": "Region",
    "v025": "Type of residence",
    "v106": "Mother's education",
    "v113": "Source of drinking water",
    "v116": "Type of toilet",
    "v119": "Household has electricity",
    "v127": "Main floor material",
    "v130": "Religion",
    "v131": "Ethnicity",
    "v133": "Mother's years of education",
    "v136": "Household members",
    "v151": "Sex of household head",
    "v161": "Type of cooking fuel",
    "v190": "Wealth index",
    "v212": "Mother's age at first birth",
    "v501": "Marital status",
    "v701": "Partner's education",
    "v714": "Mother is working",
}


def variable_labels(table: Table, names: Sequence[str], *, dhs: bool = False) -> dict[str, str]:
    """For those of the columns that have one, with a capital first."""
    standard, found = _DHS if dhs else {}, {}
    for name in names:
        title = str(column(table, name).name)
        if label := table.variable_labels.get(title) or standard.get(title.casefold()):
            found[name] = label[0].upper() + label[1:]
    return found

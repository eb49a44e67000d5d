"""Which column holds what, in DHS, MICS and IPUMS-DHS births files or by the user's keywords."""

from collections.abc import Mapping

from sae_bridge.errors import InputError, listing
from sae_bridge.survey.layouts import (
    DESIGN,
    DHS_WOMEN,
    IPUMS_WOMEN,
    MICS_WOMEN,
    SVYDESIGN,
    Layout,
    Roles,
    present,
)

HISTORY = ("birth", "interview", "alive", "age_at_death")
_CALENDARS = ("", "_ET", "_NP", "_AF")
# MICS's later names come first. IPUMS keeps the dates of each local calendar in columns of their own.
LAYOUTS: dict[Layout, Roles] = {
    DHS_WOMEN: {
        "birth": ["b3"],
        "birth_month": ["b1"],
        "birth_year": ["b2"],
        "interview": ["v008"],
        "interview_month": ["v006"],
        "interview_year": ["v007"],
        "alive": ["b5"],
        "age_at_death": ["b7"],
        "death_code": ["b6"],
    },
    MICS_WOMEN: {
        "birth": ["BH4C", "ccdob"],
        "birth_month": ["BH4M"],
        "birth_year": ["BH4Y"],
        "interview": ["WDOI", "cmcdoiw", "WM6C"],
        "interview_month": ["WM6M"],
        "interview_year": ["WM6Y"],
        "alive": ["BH5"],
        "age_at_death": ["BH9C"],
        "death_unit": ["BH9U", "BH9A"],
        "death_number": ["BH9N", "BH9B"],
    },
    IPUMS_WOMEN: {
        "birth": [f"KIDDOBCMC{ending}" for ending in _CALENDARS],
        "birth_month": ["KIDBIRTHMO"],
        "birth_year": ["KIDBIRTHYR"],
        "interview": [f"INTDATECMC{ending}" for ending in _CALENDARS],
        "interview_month": ["MONTHINT"],
        "interview_year": ["INTYEAR"],
        "alive": ["KIDALIVE"],
        "age_at_death": ["KIDAGEDIEDIMP"],
        "death_code": ["KIDAGEDEATH"],
    },
}
DEATH_CODES = ("death_code", "death_unit", "death_number")
# Each way in which other standard columns imply a role.
_IMPLIED_BY: dict[str, list[tuple[str, ...]]] = {
    "birth": [("birth_month", "birth_year")],
    "interview": [("interview_month", "interview_year")],
    "age_at_death": [("death_code",), ("death_unit", "death_number")],
    "alive": [("age_at_death",), ("death_code",), ("death_unit", "death_number")],
}
_MEANINGS = {
    "birth": "the month of birth",
    "interview": "the month of interview",
    "alive": "whether the child is alive",
    "age_at_death": "the age at death in months",
}
_IN_YEARS = ("b8", "bh6", "kidcurage", "b2", "v007", "bh4y", "wm6y", "kidbirthyr", "intyear")
_IN_CODES = ("b6", "kidagedeath", "bh9n", "bh9b")


def find_roles(titles: list[str], name: str, named: Roles) -> tuple[Layout | None, Roles]:
    """The layout, if any, and the file's columns for each role that the user's keywords leave open."""
    needed = _needed(named)
    each = {
        layout: present(own, titles, name) | layout.roles(titles, name) for layout, own in LAYOUTS.items()
    }
    signs = {layout: len(found.keys() & {*HISTORY, "weight"}) for layout, found in each.items()}
    layout = max(signs, key=signs.__getitem__) if any(signs.values()) else None
    found = each[layout or DHS_WOMEN]
    # One familiar name, such as b5, does not make a table of the user's own a DHS file.
    if sum(signs.values()) == 1 and not found.keys() & set(DESIGN) and named.keys() >= set(needed):
        layout = None
    if SVYDESIGN.weight in titles:
        found = {role: own for role, own in found.items() if role not in DESIGN} | SVYDESIGN.roles(
            titles, name
        )
    wanted = [*needed, *DESIGN, "design", "site", "sample", "year", "month_code", "domain", "residence"]
    lacking = []
    if "age_at_death" in needed and named.get("age_at_death") in (None, found.get("age_at_death")):
        wanted += DEATH_CODES
    else:
        found = {role: own for role, own in found.items() if role not in ("age_at_death", *DEATH_CODES)}
    if "interview" in needed and layout is DHS_WOMEN:
        wanted.append("interview_year")  # It tells the calendar.
    for role in (role for role in needed if role not in named | found):
        ways = [way for way in _IMPLIED_BY[role] if found.keys() >= set(way)]
        if layout and ways:
            wanted += ways[0]
        else:
            lacking.append(role)
    if lacking:
        raise InputError(_lacking(lacking, layout, titles, name))
    return layout, {role: found[role] for role in wanted if role in found}


def is_standard(title: str) -> bool:
    """Whether a column has one of the programmes' own names."""
    names = (name for roles in LAYOUTS.values() for own in roles.values() for name in own)
    return title.casefold() in map(str.casefold, names)


def _needed(roles: Mapping[str, list[str]]) -> tuple[str, ...]:
    """The roles that give each child's time and event, in the form that the keywords choose."""
    if "time" in roles:
        if not roles.keys() & {"event", "alive"}:
            raise InputError("time and event go together: name the months lived, and whether the child died.")
        if clash := roles.keys() & {"age_at_death", "current_age"}:
            raise InputError(f"Give time, or {' and '.join(sorted(clash))}, but not both.")
        needed: tuple[str, ...] = ("birth", "interview") if roles.keys() & {"birth", "interview"} else ()
    elif "current_age" in roles:
        if roles.keys() & {"birth", "interview"}:
            raise InputError("Give birth and interview, or current_age, but not both. Dates are better.")
        needed = ("alive", "age_at_death")
    else:
        needed = HISTORY
    return tuple(role for role in needed if not (role == "alive" and "event" in roles))


def _lacking(roles: list[str], layout: Layout | None, columns: list[str], name: str) -> str:
    if any(column.casefold() in ("b3_01", "b3$01", "kiddobcmc_01") for column in columns):
        return f"{name} has a row for each woman. Use the births recode (BR), which has a row for each child."
    if layout is MICS_WOMEN and "alive" in roles and "birth" in roles:
        return f"{name} holds no birth history. Use MICS's bh.sav, which has a row for each child ever born."
    usual = LAYOUTS[layout or DHS_WOMEN]
    wants = "; ".join(f"{usual[role][0]!r}, {_MEANINGS[role]} ({role})" for role in roles)
    kind = f"the {layout.programme} layout" if layout else "a DHS, MICS or IPUMS-DHS births file"
    return (
        f"Not found in {name}, but needed in {kind}: {wants}. Name the survey's own columns with those "
        "keywords; without dates, use current_age, or time and event. Its columns are: "
        f"{listing(columns, 15)}."
    )


def refuse_known_mistakes(columns: Mapping[str, str], name: str, current_age_unit: str | None) -> None:
    """Standard columns whose meaning is not what the keyword needs."""
    for role, title in columns.items():
        where, key = f"Column {title!r} of {name}", title.casefold()
        in_months = role in ("time", "age_at_death", "birth", "interview")
        if key in _IN_YEARS and (in_months or (role == "current_age" and current_age_unit == "months")):
            raise InputError(
                f"{where} is in years, but {role} is read in months, which would make the rates far too "
                "high. Use the month codes of birth and interview (b3 and v008), or current_age with "
                "current_age_unit='years'."
            )
        if key in _IN_CODES and in_months:
            raise InputError(
                f"{where} mixes days, months and years. Use the age at death in months (b7, BH9C)."
            )

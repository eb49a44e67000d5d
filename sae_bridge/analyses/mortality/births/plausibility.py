"""Signs that a whole file is not what it is taken for: another unit, or more or less than one survey."""

import re

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, counted
from sae_bridge.files.tables import Table
from sae_bridge.notes import note

OLDEST_MONTHS = 12 * 55
_LONGEST_LIFE = 12 * 110
# Below this many rows, no share says anything.
_FEWEST = 20
# Fieldwork pauses, as for COVID-19, but not for as long as lies between two rounds.
_LONG_PAUSE, _BETWEEN_ROUNDS = 12, 30
_IN_MONTHS = "It must be in months: divide days by 30.4375 or weeks by 4.348, and multiply years by 12."
_MONTHS = re.compile(r"month|(?<![a-z])(mois|meses)(?![a-z])")
_OTHER_UNIT = re.compile(r"(?<![a-z])(days?|weeks?|wks?|years?|yrs?|jours?|dias?|semaines?)(?![a-z])")


def refuse_years_as_months(table: Table, title: str, time: np.ndarray, died: np.ndarray) -> None:
    """Survivors are not all much younger than the dead, unless their ages are in another unit."""
    living, dead = time[~died], time[died]
    if len(living) < max(10, len(dead)) or not len(dead) or (living % 1).any():
        return
    if 0 < living.max() <= 50 and dead.max() >= 2 * (living.max() + 1) and living.min() < living.max():
        raise InputError(
            f"In column {title!r} of {table.name} no living child is older than {living.max():g} months, "
            f"yet children died at up to {dead.max():g}. The living children's ages are probably in years, "
            "as in DHS's b8. Use the dates of birth and interview, or current_age with "
            "current_age_unit='years'."
        )


def refuse_other_unit(table: Table, title: str, sign: str) -> None:
    """Refuse ages whose spread (`sign`) or name suggests another unit, unless the name says months."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold()
    if unit := _OTHER_UNIT.search(name):
        sign = sign or f"has {unit[0]} in its name"
    if sign and not _MONTHS.search(name):
        raise InputError(
            f"Column {title!r} of {table.name} {sign}, so it may be in another unit. {_IN_MONTHS} If it is "
            "in months, give in_months=True (--in-months)."
        )


def sign_in_times(
    table: Table, title: str, time: np.ndarray, died: np.ndarray, lived: np.ndarray | None
) -> str:
    """What suggests that `time` is not in months. `lived` are the months from birth to interview."""
    longest = time.max()
    if longest > _LONGEST_LIFE:
        raise InputError(
            f"Column {title!r} of {table.name} runs to {longest:,g} months, and no child is "
            f"{longest / 12:,.0f} years old. {_IN_MONTHS} Look for a code for 'missing', too."
        )
    if lived is not None:
        older = ~died & (lived >= 24)
        if older.sum() >= _FEWEST and np.mean(np.abs(time[older] - lived[older] / 12) < 1.1) > 0.9:
            return "gives the living a twelfth of the months since their birth"
    elif longest > OLDEST_MONTHS:
        return f"runs to {longest / 12:.0f} years, further than a birth history"
    elif died.sum() >= _FEWEST and longest > 150 and np.mean(time[died] >= 60) > 0.25:
        return f"puts {np.mean(time[died] >= 60):.0%} of the deaths after the fifth birthday"
    elif len(time) >= 5 * _FEWEST and longest <= 6 and len(pd.unique(time[~died])) > 2:
        return f"has no child older than {longest:g} months"
    return ""


def sign_in_ages_at_death(ages: np.ndarray, lived: np.ndarray | None) -> str:
    """In years, most deaths are at 0, most others at 1 to 4, and hardly any at 12 or more."""
    if len(ages) >= 2 * _FEWEST and (lived is None or np.median(lived) >= 24):
        at_0, to_5, to_12, later = np.histogram(ages, [0, 1, 5, 12, np.inf])[0] / len(ages)
        if at_0 > 0.5 and to_5 > 2 * to_12 and later < 0.03:
            return f"puts {1 - later:.0%} of the deaths in infancy, and {at_0:.0%} in the first month"
    return ""


def refuse_most_dead(table: Table, title: str, died: np.ndarray) -> None:
    if len(died) >= 5 * _FEWEST and 0.6 < died.mean() < 1:
        raise InputError(
            f"By column {title!r} of {table.name}, {died.mean():.0%} of the children died, so it may be "
            "coded the other way round. Give it as event, and say which value is a death with event_value."
        )


def check_fieldwork(table: Table, title: str, interview: np.ndarray, standard: bool) -> None:
    """Two rounds in one file show as a long pause. Outside the standard layouts, that may be a cohort's."""
    months, counts = np.unique(interview, return_counts=True)
    before = np.cumsum(counts)[:-1]
    enough = np.minimum(before, len(interview) - before) >= max(_FEWEST, 0.05 * len(interview))
    pauses = np.diff(months) * enough
    if not len(pauses) or pauses.max() < _LONG_PAUSE:
        return
    text = (
        f"By column {title!r} of {table.name}, {counted(int(before[pauses.argmax()]), 'birth')} were "
        "reported "
        f"at least {pauses.max():,.0f} months before all the others"
    )
    remedy = "Read each round by itself, and give both to mortality or mortality_trend."
    if standard and pauses.max() >= _BETWEEN_ROUNDS:
        raise InputError(
            f"{text}, so it holds several surveys, which would be blended into one rate. {remedy}"
        )
    note(f"{text}. They were taken as one survey, whose fieldwork paused.")


def check_repeats(table: Table, time: np.ndarray, clustered: bool) -> None:
    """A file that was appended to itself has every record an equal number of times, or a multiple of it."""
    if np.gcd.reduce(np.bincount(pd.factorize(time)[0])) < 2:
        return
    rows = pd.util.hash_pandas_object(table.frame, index=False)
    counts = rows.value_counts().to_numpy()
    if len(counts) < _FEWEST or (times := np.gcd.reduce(counts)) < 2:
        return
    text = f"Every record of {table.name} is there {times} times"
    # Copies within a cluster change neither a rate nor its design's standard error.
    if clustered and np.ptp(rows.to_numpy().reshape(times, -1), axis=0).any():
        note(f"{text} in its cluster, and each was taken as a child.")
        return
    raise InputError(
        f"{text}, as if the file had been appended to itself. Keep one copy or, if they are different "
        "children, name the columns that tell them apart with id."
    )

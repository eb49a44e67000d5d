"""The weight of variables that were asked of a subsample, or of one part of a merged file."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sae_bridge.errors import Ambiguous, InputError, listing
from sae_bridge.files.tables import as_labels, match_column, numbers
from sae_bridge.notes import Note, collecting, is_about
from sae_bridge.survey.columns import DesignNote, read_weights
from sae_bridge.survey.layouts import SVYDESIGN
from sae_bridge.survey.records import AnySurvey, Origin, origin_of, records_of
from sae_bridge.survey.replicates import published, read_replicates, spanned


class _Part(NamedTuple):
    """A part of a survey with a weight of its own. `weights` and `variables` are patterns of names.

    A part lies within those of smaller `depth`, and an analysis takes the weight of its deepest part. Depth 0
    is the household. Not every round has the weight of an `optional` part.
    """

    weights: tuple[str, ...]
    variables: str
    depth: int
    optional: bool = False


_HOME_INTERVIEW = (
    r"(ria|rid(?!ex)|dm[dq]|in[dq]|bp[dq]|cdq|db[dq]|di[dq]|dlq|fs[dq]|hiq|ho[dq]|hu[dq]|imq|mc[dq]|oc[dq]|ohq"
    r"|pa[dq]|pfq|sl[dq]|sm[dq]0|wh[dq])\w+"
)
# MICS's modules for women. Those for men have an M in front.
_ADULTS = r"(wm|wb|mt|cm|db|mn|pn|cp|un|dv|ma|af|sb|ha|ta|ls)\d\w*"
_PARTS = {
    "DHS": (
        _Part(("hiv05",), r"hiv0\d", 3),
        _Part(("d005",), r"d1\d\d[a-z]*", 3),
        _Part(("md005",), r"md1\d\d[a-z]*", 3),
        _Part(("mv005",), r"mv\d\d\d\w*", 2),
        _Part(("v005",), r"(v|b|m|h|hw|ml|mm)\d[\w$]*", 1),
        _Part(("hv005",), r"h(v|a|b|c|ml)\d[\w$]*", 0),
    ),
    # The DVA variables are attitudes, which are asked of all women.
    "IPUMS-DHS": (_Part(("DVWEIGHT",), r"dv(?!a|module)[a-z\d]+(?<!mn)", 3),),
    "MICS": (
        _Part(("wqsweight", "wqweight", "ecweight"), r"wq(1[89]|2[017])[a-z]?", 4),
        _Part(("wqhweight", "wqweight", "ecweight"), r"wq(1[0-7]|2[2-6])[a-z]?", 3),
        _Part(("chweight",), r"(uf|ub|ag|br|ec|bd|im|ca|an)\d\w*|(ha|wa|wh)z2?", 2, optional=True),
        _Part(("fsweight",), r"(fs|cb|cl|fcd|fcf|pr|fl)\d\w*", 2, optional=True),
        _Part(("mnweight",), rf"m{_ADULTS}", 1, optional=True),
        _Part(("wmweight",), _ADULTS, 1, optional=True),
        _Part(("hhweight",), r"(hh|hl|ed|hc|ws|hw|eu|st)\d[\w$]*", 0),
    ),
    "NHANES": (
        _Part(("WTSOG2YR",), "lbxglt|lbdgltsi", 7),
        _Part(("WTSAF2YR", "WTSAFPRP"), r"lbx(glu|in|tr|apb)|lbd(glu|in|tr|apb)si|lbdldl\w*", 6),
        # Which analytes the other subsamples hold changes with the cycle.
        _Part((r"WTS(?!AF|OG)\w+(2YR|PRP)",), "", 6),
        _Part(("WTDR2D", "WTDR2DPP"), r"dr2\w+", 5),
        _Part(("WTDRD1", "WTDRD1PP"), r"dr1\w+", 4),
        _Part(("WTPH2YR",), r"lb[xd]\w+", 3, optional=True),
        _Part(("WTMEC2YR", "WTMECPRP"), r"(bm|bp|lb|ur|oh|dx)x\w+|(lb|ur)d\w+|(dpq|alq|duq|sxq|rhq)\d\w+", 2),
        _Part(("WTINT2YR", "WTINTPRP"), _HOME_INTERVIEW, 1),
    ),
    "CPS": (_Part(("EARNWT",), "earnweek2?|hourwage2?|paidhour|union", 2),),
    "EU-SILC": (
        _Part(("PB040",), r"p[behly]\d{3}\w*", 2, optional=True),
        _Part(("RB050",), r"r[bl]\d{3}", 1),
    ),
}
# In a file of people: the household's weight by the person's, its number, and each member's place in it.
_HOUSEHOLD_WEIGHT = {"PWGTP": "WGTP", "PERWT": "HHWT", "ASECWT": "ASECWTH", "WTFINL": "HWTFINL"}
_HOUSEHOLD, _MEMBER = ("SERIALNO", "SERIAL"), {"SPORDER", "RELP", "RELSHIPP", "PERNUM", "RELATE", "RELATED"}


def _part_weights(programme: str, titles: Sequence[str]) -> dict[str, _Part]:
    """The weights that a file has for the parts of its survey, with the deepest first."""
    return {title: part for part in _PARTS.get(programme, ()) for title in _weights_of(part, titles)}


def _weights_of(part: _Part, titles: Sequence[str]) -> list[str]:
    found = (list(filter(re.compile(weight, re.IGNORECASE).fullmatch, titles)) for weight in part.weights)
    return next(filter(None, found), [])


def weighted_for(survey: AnySurvey, names: list[str], gaps_of: Collection[str] = ()) -> AnySurvey:
    """The survey with the weight that belongs to these variables, unless the user named one."""
    origin = origin_of(survey)
    if not origin or origin.programme not in _PARTS or survey._outcomes or "weight" in origin.call.options:
        return survey
    used, records = survey.columns["weight"], records_of(survey)
    # A saved design names its weight. A study carries all of a narrow file along, whatever it estimates.
    if used == SVYDESIGN.weight or set(names) >= set(origin.titles):
        return survey
    own, variables = _weight_for(origin, names, gaps_of, used, records["weight"].to_numpy() > 0)
    return survey if own == used else _reweighted(survey, origin, own, variables)


def weighted_for_households(
    survey: AnySurvey, names: Sequence[str], selectors: Sequence[str], selected: Callable[[], np.ndarray]
) -> AnySurvey:
    """The survey with the household's weight, if these are households' variables in one member's record.

    `selectors` are the columns by which some records are `selected`.
    """
    origin = origin_of(survey)
    if not origin or "weight" in origin.call.options or _MEMBER.isdisjoint(map(str.upper, selectors)):
        return survey
    titles = {title.upper(): title for title in origin.titles}
    own = titles.get(_HOUSEHOLD_WEIGHT.get(survey.columns.get("weight", "").upper(), ""))
    number = next((titles[title] for title in _HOUSEHOLD if title in titles), None)
    if not own or not number:
        return survey
    homes = pd.factorize(origin.table([number]).frame[number])[0]
    shared = (survey.covariates[list(names)].groupby(homes).nunique() <= 1).all(axis=None)
    once = pd.Index(homes[selected()]).is_unique
    return _reweighted(survey, origin, own, names) if shared and once else survey


def _reweighted(survey: AnySurvey, origin: Origin, own: str, variables: Sequence[str]) -> AnySurvey:
    used = survey.columns["weight"]
    records = records_of(survey).assign(weight=np.nan_to_num(read_weights(origin.table([own]), own)))
    columns, titles = survey.columns | {"weight": own}, published(own, origin.titles)
    if survey._calibrated is not None or (survey._replicates is not None and not titles):
        made = "calibration starts from" if survey._calibrated is not None else "replicates belong to"
        raise InputError(
            f"{origin.programme} weights {listing(variables)} by {own}, but the {made} {used}. Read "
            f"{survey.name} with weight={own!r}, or with weight={used!r} to keep that."
        )
    replicates = None
    with collecting() as on_replicates:
        if survey._replicates is not None:
            replicates = read_replicates(origin.table(titles), titles, own, records, {})
            columns["replicates"] = spanned(titles)
    notes = [
        Note(note.replace(used, own), DesignNote.COLUMNS) if is_about(note, DesignNote.COLUMNS) else note
        for note in survey.notes
        if not is_about(note, DesignNote.WEIGHT) and not is_about(note, DesignNote.REPLICATES)
    ]
    text = (
        f"The weight is {own}, not {used}, as it is {origin.programme}'s weight for {listing(variables)}. "
        f"{int((records['weight'] > 0).sum()):,} of the {len(records):,} records have it."
    )
    notes += [Note(text, DesignNote.WEIGHT), *on_replicates]
    return replace(survey, records=records, columns=columns, notes=tuple(notes), _replicates=replicates)


def _weight_for(
    origin: Origin, names: list[str], gaps_of: Collection[str], used: str, counts: np.ndarray
) -> tuple[str, list[str]]:
    """The weight, and the variables that call for it. `counts` marks the rows that have the weight `used`."""
    held, name = _part_weights(origin.programme, origin.titles), origin.loaded.name
    depth = {used: 1} | {title: part.depth for title, part in held.items()}
    parts = [p for p in _PARTS[origin.programme] if not p.optional or p in held.values()]
    needs: dict[str, list[str]] = {}
    unknown = False
    # A subsample's weight drops those who are not in it, and so cannot count them.
    first_subsample = 2 if origin.programme in ("NHANES", "CPS") else 3
    whole = next((title for title in held if depth[title] < first_subsample), used)
    for wanted in names:
        if not (variable := match_column(origin.titles, wanted, name)):
            continue
        part = next((p for p in parts if re.fullmatch(p.variables, variable, re.IGNORECASE)), None)
        own = _weights_of(part, origin.titles) if part else []
        if wanted in gaps_of and (not part or part.depth >= first_subsample):
            needs.setdefault(whole if depth[used] >= first_subsample else used, []).append(variable)
            continue
        if part and not own and part.depth > depth[used]:
            raise Ambiguous(
                f"{origin.programme} weights {variable} by {part.weights[0]}, as it comes from a part of the "
                f"sample, but {name} has no such column. Add it. If {used} is right for this survey, read it "
                f"with weight={used!r} (--weight {used}).",
                weight=used,
            )
        weight = own[0] if own else used
        # A subsample that its variables' names do not give away.
        deeper = [
            t for t in held if t != weight and depth[t] >= depth[weight] and not (part and held[t].variables)
        ]
        if not part or origin.programme == "NHANES":
            weight = _filled_within(origin, variable, deeper, counts) or weight
        # A household's variable, or in MICS a mother's, describes the file's people, if it has no others.
        merged_in = depth[weight] < depth[used] and (not depth[weight] or origin.programme == "MICS")
        if merged_in and not (numbers(origin.table([weight]), weight)[~counts] > 0).any():
            continue
        if weight == used and not own:
            unknown = True
        else:
            needs.setdefault(weight, []).append(variable)
    # A variable of unknown origin may be from the subsample whose weight the file was read with.
    if unknown and all(depth[weight] < depth[used] for weight in needs):
        return used, []
    deepest = [weight for weight in needs if depth[weight] == max(map(depth.__getitem__, needs))] or [used]
    if len(deepest) > 1:
        raise Ambiguous(
            f"The variables come from different subsamples of {name}: "
            f"{'; '.join(f'{listing(needs[weight])} with the weight {weight}' for weight in deepest)}. No "
            "weight is made for both. Name the one to use, as a rule the smaller subsample's, with weight.",
            weight=used,
        )
    return deepest[0], needs.get(deepest[0], [])


def _filled_within(origin: Origin, variable: str, weights: list[str], counts: np.ndarray) -> str | None:
    """The first weight outside whose subsample the variable is blank, where that cannot be chance."""
    if not weights or variable in weights:
        return None
    table = origin.table([variable, *weights])
    values = table.frame[variable]
    filled = counts & ~(values.isna().to_numpy() if values.dtype.kind in "biuf" else as_labels(values).isna())
    for title in weights:
        weight = numbers(table, title)
        # Where those outside a subsample are blank, a weight of 0 marks one who was in it.
        inside = ~np.isnan(weight) if np.isnan(weight[counts]).any() else weight > 0
        if inside[filled].all() and inside[counts].mean() ** filled.sum() < 1e-6:
            return title
    return None

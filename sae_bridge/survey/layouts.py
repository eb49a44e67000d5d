"""Where DHS, MICS, IPUMS and other well-known files keep their design, by the kind of file."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from sae_bridge.files.formats.r_files import LATER_STAGES, SAVED_DESIGN
from sae_bridge.files.tables import match_column

DESIGN = ("weight", "cluster", "stratum")
Roles = dict[str, list[str]]


class Layout(NamedTuple):
    """A kind of file. Of a role's columns, the first that holds anything is used.

    `site` is the cluster's number in the GPS file, and `sample` names the survey. `signs` are other columns
    that only this kind of file has. `more` are further roles: the `year`, `month_code`, `domain` and
    `residence` that a GPS file must agree with, and the `cycle` that tells pooled surveys apart.
    """

    programme: str
    weight: str
    cluster: tuple[str, ...]
    stratum: tuple[str, ...]
    site: tuple[str, ...] = ()
    sample: tuple[str, ...] = ()
    signs: tuple[str, ...] = ()
    more: tuple[tuple[str, tuple[str, ...]], ...] = ()

    def roles(self, titles: Sequence[str], name: str) -> Roles:
        wanted = {role: getattr(self, role) for role in ("cluster", "stratum", "site", "sample")}
        return present({"weight": [self.weight], **wanted, **dict(self.more)}, titles, name)


def _dhs(weight: str, *prefixes: str) -> Layout:
    def named(*numbers: str) -> tuple[str, ...]:
        return tuple(prefix + number for prefix in prefixes for number in numbers)

    hiv = ("hivclust",) * (weight == "hiv05")
    signs = hiv or (f"{prefixes[0]}000",)
    numbers = {"year": "007", "month_code": "008", "domain": "024", "residence": "025"}
    more = tuple((role, named(number)) for role, number in numbers.items())
    cluster, site = named("021", "001") + hiv, named("001") + hiv
    return Layout("DHS", weight, cluster, named("022", "023"), site, named("000"), signs, more)


def _mics(weight: str, *own: str, signs: tuple[str, ...] = ()) -> Layout:
    """`own` is the cluster's number on the file's own questionnaire. WICLNO, CHCLNO and HI1 are MICS2's."""
    site = ("HH1", *own)
    more = (("year", ("HH5Y", "WM6Y")), ("domain", ("HH7",)), ("residence", ("HH6",)))
    return Layout("MICS", weight, ("PSU", *site), ("stratum", "strata"), site, (), own + signs, more)


def _ipums_dhs(weight: str, ending: str, *signs: str) -> Layout:
    psu, strata = "PSU" + ending, "STRATA" + ending
    site = "CLUSTERNO" + ("ALL" if ending == "HH" else ending)
    more = (("year", ("YEAR",)), ("residence", ("URBAN" + ending,)))
    return Layout(
        "IPUMS-DHS", weight, ("IDHSPSU", psu, site), ("IDHSSTRATA", strata), (site,), ("SAMPLE",), signs, more
    )


def _others(programme: str, weights: str, cluster: str, stratum: str = "", cycle: str = "") -> list[Layout]:
    design, more = (tuple(cluster.split()), tuple(stratum.split())), (("cycle", tuple(cycle.split())),)
    return [Layout(programme, weight, *design, more=more) for weight in weights.split()]


# The role `design` loads the weight whichever one the user names, as the file is refused without it.
SVYDESIGN = Layout(
    "svydesign",
    SAVED_DESIGN["weight"],
    (SAVED_DESIGN["cluster"],),
    (SAVED_DESIGN["stratum"],),
    more=(
        ("fpc", (SAVED_DESIGN["fpc"],)),
        ("design", (SAVED_DESIGN["weight"],)),
        *((f"later {role}", titles) for role, titles in LATER_STAGES.items()),
    ),
)
DHS_WOMEN = _dhs("v005", "v", "hv")
MICS_WOMEN = _mics("wmweight", "WM1", "WICLNO")
IPUMS_WOMEN = _ipums_dhs("PERWEIGHT", "", "IDHSPID")
# A merged file takes the weight of its smallest subsample, which comes first here. So do DHS's couples.
LAYOUTS = (
    _dhs("hiv05", "v", "mv", "hv"),
    _dhs("mv005", "mv", "v", "hv"),
    DHS_WOMEN,
    _dhs("hv005", "hv"),
    _mics("chweight", "UF1", "CHCLNO"),
    _mics("fsweight", "FS1"),
    _mics("mnweight", "MWM1"),
    MICS_WOMEN,
    _ipums_dhs("PERWEIGHTMN", "MN"),
    IPUMS_WOMEN,
    _ipums_dhs("HHWEIGHT", "HH", "PSUHH", "CLUSTERNOALL", "IDHSHID", "IDHSPSU", "IDHSSTRATA", "SAMPLE"),
    _mics("hhweight", "HI1", signs=("HL1", "HH2")),
    Layout("IPUMS", "PERWT", ("CLUSTER", "SERIAL"), ("STRATA",), sample=("SAMPLE",)),
    Layout("IPUMS", "HHWT", ("CLUSTER", "SERIAL"), ("STRATA",), sample=("SAMPLE",)),
    *_others("NHANES", "WTMEC2YR WTMECPRP WTINT2YR WTINTPRP", "SDMVPSU", "SDMVSTRA", "SDDSRVYR"),
    *_others("NHIS", "WTFA_A WTFA_C", "PPSU", "PSTRAT", "SRVY_YR"),
    # R puts an X before a name that starts with an underscore.
    *_others("BRFSS", "_LLCPWT X_LLCPWT", "_PSU X_PSU", "_STSTR X_STSTR"),
    # These publish no sampling units, so the household stands in for one.
    *_others("ACS", "PWGTP WGTP", "SERIALNO"),
    *_others("CPS", "ASECWT WTFINL ASECWTH HWTFINL", "SERIAL", cycle="YEAR MONTH"),
    *_others("EU-SILC", "RB050 PB040 DB090", "DB060 DB030 RX030 PX030 HB030", "DB050", "RB010 PB010 DB010"),
)
# Without their clusters, these surveys' standard errors would be far too small.
CLUSTERED = ("DHS", "MICS", "IPUMS-DHS", "NHANES", "NHIS")
# These hold six decimals without the point.
DHS_WEIGHTS = ("v005", "hv005", "mv005", "hiv05", "d005", "md005", "hv028")


def present(wanted: Mapping[str, Iterable[str]], titles: Sequence[str], name: str) -> Roles:
    """For each role, those of its columns that the file has, in the file's spelling."""
    folded = {" ".join(title.split()).casefold() for title in titles}
    found = {
        role: [title for n in names if n.casefold() in folded and (title := match_column(titles, n, name))]
        for role, names in wanted.items()
    }
    return {role: own for role, own in found.items() if own}


def find_layout(titles: Sequence[str]) -> Layout | None:
    """The first kind of file whose weight and signs are there; else whose weight is; else whose signs are."""
    folded = {title.strip().casefold() for title in titles}

    def signed(layout: Layout) -> bool:
        return any(sign.casefold() in folded for sign in layout.signs)

    def weighted(layout: Layout) -> bool:
        # MICS and IPUMS-DHS both have a hhweight.
        return layout.weight.casefold() in folded and (layout.weight != "HHWEIGHT" or signed(layout))

    def clustered(layout: Layout) -> bool:
        return layout.programme != "IPUMS-DHS" and bool({"hh1", *layout.site} & folded)

    found = [layout for layout in LAYOUTS if weighted(layout)]
    if SVYDESIGN.weight in folded:
        # The programme still says what the variables' codes mean.
        return SVYDESIGN._replace(programme=found[0].programme) if found else SVYDESIGN
    if not found and "sdmvpsu" in folded:
        return next(layout for layout in LAYOUTS if layout.programme == "NHANES")
    if found and found[0].programme == "MICS":
        return next(filter(signed, found), found[0])
    return next(iter(found or [each for each in LAYOUTS if signed(each) and clustered(each)]), None)


def where_to_find(layout: Layout) -> str:
    if layout.programme == "MICS":
        if layout is MICS_WOMEN:
            return "It is in the women's file, wm.sav: merge it in by HH1, HH2 and LN."
        return "It is in the file as UNICEF gives it out."
    if layout.programme == "DHS":
        return "It is in the recode file as the DHS Program gives it out."
    return "Add it to the extract or the merge."


# The surveys whose strata are not v022, by v000, after the DHS Program's Survey_strata.do (March 2021).
_DHS_STRATA = {
    ("023",): "AL5 AM4 AZ5 BD5 BF3 BJ4 CI3 CM4 EG2 ET4 GA3 GH3 GN3 ID2 ID3 KE2 KE3 KK3 KM6 KY3 LB6 MB4 MD3 "
    "MD4 ML3 MW2 MZ3 NG3 NG4 NM4 PE5 TR3 TR4 TR6 TZ2 UG3 UZ3 ZM3 ZW3 ZW4",
    ("023", "025"): "BF4 BO4 BR2 BR3 DR2 GH4 GN4 GU3 HN5 JO5 KE4 MA4 ML4 ML5 MW4 MZ4 NC3 NC4 NI5 NP4 NP5 NP6 "
    "PE2 PE3 PH2 PH3 PH4 PK5 PK6 RW4 RW6 TR2",
    ("024", "025"): "BD4 BF2 BJ3 BJ6 CD5 CF3 CG5 CO2 CO3 DR3 DR4 DR5 EG3 EG4 GH2 GY4 HT4 HT5 IA2 IA3 ID4 ID5 "
    "JO2 JO3 KM3 LS4 LS5 MA2 MD2 NG2 NI2 NI3 NM2 NM5 PE4 PH5 PK2 PY2 RW2 SN4 ST5 SZ5 TD4 TG3 TR5 TZ3 UA5 UG4 "
    "UG5 UG6 VNT YE2 ZA3 ZM2 ZM4 ZW5",
}


def advised_strata(survey: str, prefix: str) -> list[str]:
    """The columns to cross, where DHS does not advise v022. In its first phase, v000 is the country alone."""
    if re.fullmatch("[A-Z]{2}", survey):
        return [f"{prefix}101", f"{prefix}102"]
    return [prefix + n for numbers, codes in _DHS_STRATA.items() if survey in codes.split() for n in numbers]

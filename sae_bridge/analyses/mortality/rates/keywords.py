"""The keywords of `mortality`."""

import re
from collections.abc import Mapping
from typing import Any, Literal, get_args

from sae_bridge.errors import InputError
from sae_bridge.options.estimators import BY_AREA
from sae_bridge.options.option import (
    Choice,
    Kind,
    Number,
    NumberOrText,
    Option,
    microdata,
    plain,
)

Risk = Literal["life-table", "km", "ecdf"]


class _Month(Kind):
    metavar = "YYYY-MM"

    def check(self, keyword: str, value: Any) -> str:
        text = value.strftime("%Y-%m") if hasattr(value, "strftime") and value == value else value
        found = isinstance(text, str) and re.fullmatch(
            r"((?:19|2\d)\d\d)-(0?[1-9]|1[0-2])(-[0-3]\d)?", text.strip()
        )
        if not found:
            raise InputError(f"{keyword}={value!r} must be a year and a month, such as '2010-07'.")
        return f"{found[1]}-{found[2]:0>2}"


class _Thresholds(Kind):
    """One rate, or one for each indicator: a dict, or `nmr=0.02,u5mr=0.07`."""

    metavar = "RATE|NAME=RATE,..."
    rate = Number(0, 1, strict=True, rule="be a probability. For 25 per 1,000, give 0.025")

    def check(self, keyword: str, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return self.rate.check(keyword, value)
        return {plain(name): self.rate.check(keyword, rate) for name, rate in value.items()}

    def parse(self, text: str) -> Any:
        if "=" not in text:
            return self.rate.parse(text)
        pairs = (part.partition("=") for part in text.split(","))
        return {self.rate.parse(name.strip()): self.rate.parse(rate) for name, _, rate in pairs}


MORTALITY = {
    "births": microdata(doc="What `read_births` gave, or two of them with the older first."),
    "indicator": Option(
        NumberOrText(),
        "u5mr",
        "nmr, pnmr, imr, cmr, u5mr or an age in months.",
        several=True,
        metavar="NAME",
        doc="'nmr', 'pnmr', 'imr', 'cmr', 'u5mr', an age in months, or several of these.",
    ),
    "risk": Option(
        Choice(get_args(Risk)), None, "By default the life table, or km where there are no dates."
    ),
    "period": Option(
        Number(1, 1200, whole=True, rule="be a whole number of months from 1 to 1,200, or None for all"),
        60,
        "Months before the interview, or 'none' for all births.",
        words={"none": None, "all": None},
        metavar="MONTHS",
        doc="Its length in months, or None for all births. By default it ends at the interview.",
    ),
    "before": Option(
        Number(0, 600, whole=True),
        0,
        "The period ends so many months before each interview.",
        metavar="MONTHS",
    ),
    "period_end": Option(_Month(), None, "The period ends at this month, instead of at the interview."),
    **BY_AREA,
    "threshold": Option(
        _Thresholds(),
        None,
        "For smoothed: give the chance of exceeding this rate, or one for each indicator, as in "
        "nmr=0.02,u5mr=0.07. By default, the SDG target.",
        doc="For smoothed: give the chance of exceeding this rate, or a dict of rates by indicator. By "
        "default, the SDG target.",
    ),
}

OPTIONS = {
    "mortality": MORTALITY,
    "mortality_curve": {name: option for name, option in MORTALITY.items() if name != "indicator"}
    | {"ages": Option(Kind(), (1, 3, 6, 12, 24, 36, 48, 60), several=True, doc="The ages, in months.")},
}

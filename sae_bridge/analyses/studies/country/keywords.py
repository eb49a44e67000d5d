"""The keywords of the simulated country."""

from sae_bridge.options.option import Number, Option, Truth
from sae_bridge.options.shared import SEED

MOST_BIRTHS = 5_000_000
_RATIO = Number(0.1, 10)
_YEAR = Option(Number(1900, 2030, whole=True, rule="be a year up to 2030"))

OPTIONS = {
    "simulate_country": {
        "seed": SEED,
        "districts": Option(Number(2, 10_000, whole=True), 140, doc="How many districts."),
        "regions": Option(Number(1, whole=True), 8, doc="How many regions."),
        "births": Option(
            Number(10, MOST_BIRTHS, whole=True),
            5000,
            doc="About how many children under five each survey has. It has as many older ones.",
        ),
        "clusters": Option(Number(2, MOST_BIRTHS, whole=True), 560, doc="Clusters in each survey."),
        "imr": Option(
            Number(0.0001, 0.5), 0.062, doc="Infant mortality of a typical district at the newer survey."
        ),
        "region_spread": Option(Number(0, 2), 0.25, doc="SD of the regions' effects on the log hazard."),
        "district_spread": Option(Number(0, 2), 0.25, doc="SD of the districts' effects on the log hazard."),
        "frailty": Option(Number(0, 5), 0.1, doc="Variance of the clusters' gamma frailty."),
        "fall": Option(
            Number(-2, 0.9), 0.0, doc="Share by which the hazard fell in five years. Negative for a rise."
        ),
        "change_spread": Option(
            Number(0, 2), 0.0, doc="SD of each district's own change in log hazard in five years."
        ),
        "revisited": Option(Truth(), False, doc="The newer survey returns to the older one's clusters."),
        "spatial": Option(
            Number(0, 0.99), 0.0, doc="ρ of a simultaneous autoregression among the districts."
        ),
        "covariate_strength": Option(
            Number(0, 1), 0.5, doc="Share of the districts' variance that the two covariates explain."
        ),
        "preterm_ratio": Option(
            Number(0.01, 1000), 4.0, doc="Hazard ratio of a birth before nine months, the auxiliary."
        ),
        "urban_ratio": Option(_RATIO, doc="Hazard ratio of towns to the countryside. By default 0.71."),
        "urban_oversampling": Option(
            _RATIO, doc="How many times as likely a town's people are to be sampled."
        ),
        "shock": Option(
            _RATIO, 1.0, doc="Hazard ratio that one region suffers between the last two surveys."
        ),
        "hotspots": Option(
            Number(0, whole=True), 0, doc="Districts that always have `hotspot_ratio` times the hazard."
        ),
        "new_hotspots": Option(
            Number(0, whole=True), 0, doc="Districts that have had it since the older survey."
        ),
        "hotspot_ratio": Option(_RATIO, 3.0, doc="Hazard ratio of a hotspot."),
        "history": Option(
            Number(10, 35, whole=True),
            doc="Years of births in each survey. Hazards then follow the calendar.",
        ),
        "surveys": Option(Number(2, 12, whole=True), 2, doc="With `history`: how many surveys."),
        "wander": Option(
            Number(0, 2), 0.0, doc="With `history`: SD of a district's departures from its trend."
        ),
        "stall": _YEAR.but(doc="With `history`: the year from which nothing falls."),
        "crisis": _YEAR.but(doc="With `history`: a year with `crisis_ratio` times the hazard."),
        "crisis_ratio": Option(_RATIO, 1.5, doc="Hazard ratio of that year."),
    }
}

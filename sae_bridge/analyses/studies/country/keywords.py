"""The keywords of the simulated country."""

from sae_bridge.options.option import Number, Option, Truth
from sae_bridge.options.shared import SEED

MOST_BIRTHS = 5_000_000
_RATIO = Number(0.1, 10)
_YEAR = Option(Number(1900, 2030, whole=True, rule="be a year up to 2030"))

OPTIONS = {
    "simulate_country": {
        "seed": SEED,
        "districts": Option(Number(2, 10_000, whole=True), 140),
        "regions": Option(Number(1, whole=True), 8),
        "births": Option(Number(10, MOST_BIRTHS, whole=True), 5000),
        "clusters": Option(Number(2, MOST_BIRTHS, whole=True), 560),
        "imr": Option(Number(0.0001, 0.5), 0.062),
        "region_spread": Option(Number(0, 2), 0.25),
        "district_spread": Option(Number(0, 2), 0.25),
        "frailty": Option(Number(0, 5), 0.1),
        "fall": Option(Number(-2, 0.9), 0.0),
        "change_spread": Option(Number(0, 2), 0.0),
        "revisited": Option(Truth(), False),
        "spatial": Option(Number(0, 0.99), 0.0),
        "covariate_strength": Option(Number(0, 1), 0.5),
        "preterm_ratio": Option(Number(0.01, 1000), 4.0),
        "urban_ratio": Option(_RATIO),
        "urban_oversampling": Option(_RATIO),
        "shock": Option(_RATIO, 1.0),
        "hotspots": Option(Number(0, whole=True), 0),
        "new_hotspots": Option(Number(0, whole=True), 0),
        "hotspot_ratio": Option(_RATIO, 3.0),
        "history": Option(Number(10, 35, whole=True)),
        "surveys": Option(Number(2, 12, whole=True), 2),
        "wander": Option(Number(0, 2), 0.0),
        "stall": _YEAR,
        "crisis": _YEAR,
        "crisis_ratio": Option(_RATIO, 1.5),
    }
}

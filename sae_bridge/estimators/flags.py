"""What is wrong with an area's estimate."""

import numpy as np

from sae_bridge.estimators.estimates import Estimates
from sae_bridge.estimators.measure import Wording
from sae_bridge.estimators.methods import Method
from sae_bridge.estimators.occasions import Occasion, Occasions
from sae_bridge.flags import Flag, flag_column
from sae_bridge.numeric.arrays import Bools, Floats

FEWEST_ROWS = 50
LARGEST_CV = 0.3

NOT_SAMPLED = Flag("not sampled")
REGION_NOT_SAMPLED = Flag("region not sampled")
OLDER_ONLY = Flag("one occasion only (older)")
NEWER_ONLY = Flag("one occasion only (newer)")
ONE_CLUSTER = Flag("one cluster")
HIGH_CV = Flag(f"CV above {LARGEST_CV:.0%}")
NO_RATIO = Flag("auxiliary mean is 0 or missing: not adjusted")
NO_SLOPE = Flag("auxiliary constant or missing: not adjusted")
NO_MODEL = Flag("the model could not be fitted")
CLIPPED = Flag("clipped to [0, 1]")


def no_cases(wording: Wording) -> Flag:
    return Flag(f"no {wording.cases}")


def too_few(wording: Wording) -> Flag:
    return Flag(f"too few {wording.counted} (under {FEWEST_ROWS})")


def thin_sample_flags(wording: Wording) -> list[Flag]:
    """Those that make a design-based estimate unreliable."""
    return [no_cases(wording), ONE_CLUSTER, too_few(wording), CLIPPED, wording.no_jackknife]


def samples_used(occasions: Occasions, method: Method) -> list[Occasion]:
    """The samples whose rows and cases an estimate rests on."""
    if method.strategy == "pooled":
        return [occasions.pooled]
    return occasions.surveys if method.uses_older else [occasions.newer]


def area_flags(occasions: Occasions, method: Method, estimates: Estimates, cv: Floats) -> list[str]:
    """For each area of a single draw."""
    used, measure = samples_used(occasions, method), occasions.measure
    wording = measure.wording
    directs = [sample.area.direct for sample in used]
    n, cases = sum(direct.n[0] for direct in directs), sum(direct.cases[0] for direct in directs)
    sampled = n > 0

    found = {NOT_SAMPLED: ~sampled}
    if method.adjustment == "synthetic":
        found[REGION_NOT_SAMPLED] = np.isnan(estimates.estimate[0]) & ~sampled
    found[wording.undefined] = np.any([(d.n > 0) & np.isnan(d.value) for d in directs], axis=0)[0]
    if used != [occasions.newer]:
        older, newer = (_seen(occasion, method) for occasion in occasions.surveys)
        found |= {OLDER_ONLY: older & ~newer, NEWER_ONLY: newer & ~older}
    found[no_cases(wording)] = sampled & (cases == 0) & measure.scale.bounded
    if occasions.design.clustered:
        found[ONE_CLUSTER] = np.max([direct.clusters[0] for direct in directs], axis=0) == 1
    found[too_few(wording)] = sampled & (n < FEWEST_ROWS)
    for flag in occasions.parts.needs:
        found[flag] = np.any([_lacks(sample, flag) for sample in used], axis=0)
    found[HIGH_CV] = (cv > LARGEST_CV) & (not measure.signed)
    return flag_column(found | {flag: rows[0] for flag, rows in estimates.flags.items()})


def _seen(occasion: Occasion, method: Method) -> Bools:
    direct = occasion.area.direct
    return np.isfinite(direct.value[0]) if method.uses_alpha else direct.n[0] > 0


def _lacks(occasion: Occasion, flag: Flag) -> Bools:
    direct, marked = occasion.area.direct, occasion.parts.needs[flag] & (occasion.subsample.weight > 0)
    return ((direct.sum(marked) == 0) & (direct.value < 1))[0]

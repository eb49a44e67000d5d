"""The old interface of `design`."""

from sae_bridge.numeric.arrays import Floats
from sae_bridge.survey.design import _JACKKNIFE_BLOCK, Deviations, Sandwich

__all__ = ["_JACKKNIFE_BLOCK", "Sandwich", "covariance"]


def covariance(first: Deviations, second: Deviations) -> Floats:
    return first.covariance(second).ravel()

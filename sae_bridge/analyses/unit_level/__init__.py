"""The unit-level model of Battese, Harter and Fuller (1988), and its empirical best predictors."""

from sae_bridge.analyses.unit_level.api import nested_error
from sae_bridge.analyses.unit_level.results import NestedErrorFit

__all__ = ["NestedErrorFit", "nested_error"]

"""The Fay–Herriot family: a table of direct estimates in, a table of better ones out."""

from sae_bridge.analyses.fay_herriot.api import fay_herriot
from sae_bridge.analyses.fay_herriot.comparing import compare_fay_herriot
from sae_bridge.analyses.fay_herriot.results import AreaTable, FayHerriotComparison, FayHerriotFit

__all__ = ["AreaTable", "FayHerriotComparison", "FayHerriotFit", "compare_fay_herriot", "fay_herriot"]

"""Any indicator from survey records."""

from sae_bridge.analyses.indicators.api import estimate

__all__ = ["estimate"]

"""Child mortality by area: risk, design variance, the two-occasion estimators and the smoothed method."""

from sae_bridge.analyses.mortality.rates.api import mortality, mortality_curve

__all__ = ["mortality", "mortality_curve"]

"""Repeated sampling, to compare estimators."""

from sae_bridge.sampling.api import study, study_grid

__all__ = ["study", "study_grid"]

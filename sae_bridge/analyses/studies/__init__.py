"""Repeated sampling and cross-validation, to compare estimators."""

from sae_bridge.analyses.studies.api import study, study_grid
from sae_bridge.analyses.studies.cross_validation.api import cross_validate

__all__ = ["cross_validate", "study", "study_grid"]

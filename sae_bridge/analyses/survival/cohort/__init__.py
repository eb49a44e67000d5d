"""From data to the rows that are analysed: records, their selection, spells and the model matrix."""

from sae_bridge.analyses.survival.cohort.cohort import Cohort
from sae_bridge.analyses.survival.cohort.selection import build_cohort, covariate_formula

__all__ = ["Cohort", "build_cohort", "covariate_formula"]

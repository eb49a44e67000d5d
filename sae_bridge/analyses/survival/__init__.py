"""Survival regression on lifelines, with inference that is right under a survey design."""

from sae_bridge.analyses.survival.analysis import SurvivalAnalysis, analyse_survival
from sae_bridge.analyses.survival.comparison import SurvivalComparison, compare_survival
from sae_bridge.analyses.survival.description import SurvivalDescription, describe_survival
from sae_bridge.analyses.survival.fit import SurvivalFit
from sae_bridge.analyses.survival.regression import survival_model

__all__ = [
    "SurvivalAnalysis",
    "SurvivalComparison",
    "SurvivalDescription",
    "SurvivalFit",
    "analyse_survival",
    "compare_survival",
    "describe_survival",
    "survival_model",
]

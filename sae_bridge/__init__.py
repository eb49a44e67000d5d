"""Small-area child mortality, Fay–Herriot and survival models for surveys, checked against R."""

from importlib import import_module as _import_module

__version__ = "0.1.0"

# Each name loads its folder on first use, so that `import sae_bridge` stays quick.
_HOMES = {
    "errors": ("InputError", "ConvergenceError", "SetupError", "AnalysisWarning"),
    "files.tables": ("read_table",),
    "areas.boundaries": ("read_boundaries",),
    "survey.records": ("Survey",),
    "survey.reading": ("read_survey",),
    "analyses.mortality.births.records": ("Births",),
    "analyses.mortality.births.reading": ("read_births",),
    "analyses.studies.country.country": ("simulate_country",),
    "analyses.fay_herriot": ("fay_herriot", "compare_fay_herriot"),
    "analyses.indicators": ("estimate",),
    "analyses.unit_level": ("nested_error",),
    "analyses.mortality.rates": ("mortality", "mortality_curve"),
    "analyses.mortality.trend.api": ("mortality_trend",),
    "analyses.survival": ("survival_model", "compare_survival", "describe_survival", "analyse_survival"),
    "analyses.studies": ("study", "study_grid", "cross_validate"),
    "rbridge": ("cross_check", "export_to_r"),
    # The results, for annotations. Only the functions above make them.
    "result": ("Result",),
    "analyses.studies.country.results": ("Country",),
    "analyses.fay_herriot.results": ("FayHerriotFit", "FayHerriotComparison", "AreaTable"),
    "analyses.indicators.results": ("EstimateResult",),
    "analyses.unit_level.results": ("NestedErrorFit",),
    "analyses.mortality.rates.results": ("MortalityResult", "MortalityCurve"),
    "analyses.mortality.trend.results": ("MortalityTrend",),
    "analyses.survival.fit": ("SurvivalFit",),
    "analyses.survival.comparison": ("SurvivalComparison",),
    "analyses.survival.description": ("SurvivalDescription",),
    "analyses.survival.analysis": ("SurvivalAnalysis",),
    "analyses.survival.residuals": ("CoxSnell",),
    "analyses.studies.results": ("StudyResult", "StudyGrid"),
    "analyses.studies.cross_validation.results": ("CrossValidation",),
    "rbridge.agreement": ("CrossCheck",),
}
__all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])

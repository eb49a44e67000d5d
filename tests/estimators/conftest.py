from rates.conftest import cohort, country  # noqa: F401

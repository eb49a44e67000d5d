"""Repeated sampling and cross-validation, to compare estimators."""

"""Repeated sampling, to compare estimators."""

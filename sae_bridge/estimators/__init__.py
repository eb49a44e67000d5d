"""Estimators by area, for any statistic."""

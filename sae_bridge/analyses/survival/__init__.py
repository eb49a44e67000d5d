"""Survival regression on lifelines, with inference that is right under a survey design."""

"""From a fit to what is concluded: limits, ratios, tests and concordance."""

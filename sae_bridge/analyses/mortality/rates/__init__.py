"""Child mortality by area: risk, design variance, the two-occasion estimators and the smoothed method."""

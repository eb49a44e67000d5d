"""The smoothed method."""

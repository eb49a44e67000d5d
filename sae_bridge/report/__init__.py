"""Plots, maps, the HTML report and the files of a saved run."""

from sae_bridge.report.plotting import plot
from sae_bridge.report.saving import save, write

__all__ = ["plot", "save", "write"]

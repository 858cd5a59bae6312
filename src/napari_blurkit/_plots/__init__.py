"""Plots of results, for a dock's canvas and for files alike. matplotlib is imported only when one is drawn."""

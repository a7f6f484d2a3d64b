"""`SIMResults`, the public face of a fit, in a file for each group of its members."""

from sim_efm.results.fitted import SIMResults, anova

__all__ = ["SIMResults", "anova"]

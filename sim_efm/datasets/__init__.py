"""The Adult census data and the paper's simulated examples."""

from sim_efm.datasets._adult import load_adult
from sim_efm.datasets._examples import make_example

__all__ = ["load_adult", "make_example"]

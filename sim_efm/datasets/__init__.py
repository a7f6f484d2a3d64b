"""The Adult census data, an extract of NHANES, and the paper's simulated examples."""

from sim_efm.datasets._adult import load_adult
from sim_efm.datasets._examples import make_example
from sim_efm.datasets._nhanes import load_nhanes

__all__ = ["load_adult", "load_nhanes", "make_example"]

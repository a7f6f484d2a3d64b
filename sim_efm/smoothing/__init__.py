"""Curves from rows: families, kernels, binning and local fits."""

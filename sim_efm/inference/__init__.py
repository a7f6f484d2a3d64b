"""Tests, intervals for the coefficients, and the bootstrap."""

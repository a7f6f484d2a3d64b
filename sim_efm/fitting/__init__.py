"""Joins a design to the estimator, and freezes the outcome in records."""

"""Predictions and effects, with their errors."""

"""Intervals, tests, resampling, predictions and effects, all from a `Fitted`."""

"""The estimator: arrays in, frozen records out. Nothing here knows pandas or patsy."""

"""Fits to a Dask frame. Workers run the usual code on each partition, and send back sums."""

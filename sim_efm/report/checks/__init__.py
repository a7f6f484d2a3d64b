"""The checks of `diagnose`, in a file for each group."""

"""Saved results: a zip archive of one JSON document and plain arrays."""

from sim_efm.storage.archive import read, write

__all__ = ["read", "write"]

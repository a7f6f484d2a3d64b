"""The response: the only layer that reads y, or knows one family from another."""

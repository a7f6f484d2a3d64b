"""Frames, formulas and responses become clean arrays. The only users of patsy."""

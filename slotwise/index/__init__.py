"""Whittle indices, the relaxed bound and the exact optimum, as plain array functions."""

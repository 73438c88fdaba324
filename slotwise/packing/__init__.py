"""Finds a device for each pinned service, so that all of them fit at once."""

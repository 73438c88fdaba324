"""Edges that share their slots. docs/reference/sharing.md explains the whole."""

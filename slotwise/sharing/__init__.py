"""Edges that share their slots. docs/sharing.md explains the whole."""

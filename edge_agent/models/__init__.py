"""The model API: what chat apps and coding agents expect of a model server."""

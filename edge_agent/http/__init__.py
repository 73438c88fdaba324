"""The HTTP front: routing, admission and the reverse proxy."""

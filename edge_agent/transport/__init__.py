"""Sockets, for any protocol."""

"""Holding a request until it may go, and counting how it ended. It knows no protocol."""

"""Drives the node in real time, and counts how requests end. It knows no protocol."""

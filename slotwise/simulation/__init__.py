"""Drives the product's own scheduler and learners in virtual time."""

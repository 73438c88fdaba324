"""Learners: running totals go in, index tables come out."""

"""Measures what services and devices use, and keeps the scheduler's sizes true."""

"""Benchmarks, each beside its yardstick. docs/performance.md has the figures and the methods."""

"""Benchmarks, each beside its yardstick. docs/evidence/performance.md has the figures."""

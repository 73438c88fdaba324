"""Streams of requests: Poisson workloads and recorded traces."""

"""Real processes, servers and images for the tests and the benchmarks."""

"""The load generator: Poisson load, sessions and trace replay."""

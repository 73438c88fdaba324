"""The load generator: open-loop Poisson load and trace replay."""

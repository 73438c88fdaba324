"""The one status of an edge, for the reports, the admin port, the model list and the metrics."""

"""Kubernetes as the place where services run. Only an edge with `kubernetes` imports this."""

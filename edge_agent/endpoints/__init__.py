"""The ways to reach a server that is running, in each protocol. It knows nothing of services."""

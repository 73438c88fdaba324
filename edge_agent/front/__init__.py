"""The request port: who is asking, for which service, and what they are told."""

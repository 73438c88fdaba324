"""The request port. docs/architecture.md follows a request through these modules."""

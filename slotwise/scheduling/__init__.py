"""The scheduler and its parts. docs/architecture.md says how they fit together."""

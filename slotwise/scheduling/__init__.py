"""The scheduler and its parts. docs/explanation/architecture.md says how they fit together."""

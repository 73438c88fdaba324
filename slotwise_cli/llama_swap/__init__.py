"""Turns a llama-swap configuration into an edge file. See docs/guides/from-llama-swap.md."""

"""Turns a llama-swap configuration into an edge file. docs/llama-swap.md gives the rules."""

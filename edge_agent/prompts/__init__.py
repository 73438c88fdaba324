"""`keep_prompts`: saves llama-server's prompt cache at a stop, and restores it at a start."""

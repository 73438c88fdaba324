"""What the long-running programs share: ports, logs, secrets and the admin routes."""

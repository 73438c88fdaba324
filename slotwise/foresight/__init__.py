"""When each service will next be asked for. docs/foresight.md explains the whole."""

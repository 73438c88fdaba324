"""When each service will next be asked for. docs/explanation/foresight.md explains the whole."""

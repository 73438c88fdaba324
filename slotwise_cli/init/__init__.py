"""`slotwise init`: an edge file for the GGUF models that a machine has."""

"""The edge file's `models`, and `slotwise init`: a service for each GGUF model that is found."""

"""The connections between agents, their frames and their trust. The node decides what is said."""

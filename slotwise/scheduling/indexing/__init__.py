"""The parts of the index policy. Each answers one question, which heads its file."""

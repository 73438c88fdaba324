"""Ollama's API on the request port, translated for services that speak only OpenAI's."""

"""What a model's files say of it: its GGUF header, and the memory that llama.cpp will take."""

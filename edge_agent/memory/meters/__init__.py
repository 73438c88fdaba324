"""A file for each kind of meter. All of them block, and so are read in a thread."""

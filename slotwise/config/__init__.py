"""Reading what users write: edge files, and the text and values in them."""

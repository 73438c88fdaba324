"""Who sends the requests: how much each one's wait counts, and what it may use."""

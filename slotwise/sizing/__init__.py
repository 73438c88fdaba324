"""Sizes and capacities from what meters read. All amounts are in megabytes."""

"""The scheduler and its placement policies. Events and the time go in; actions come out."""

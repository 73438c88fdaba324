"""Running services: their drivers, and the record of how each has fared."""

"""Between the core's objects and gRPC. All that comes off the wire is checked here."""

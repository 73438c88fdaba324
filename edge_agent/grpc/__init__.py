"""The front for gRPC services. It needs none of their protos."""

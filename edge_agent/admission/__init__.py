"""The one way by which a request of any protocol reaches a service: it asks for a lease."""

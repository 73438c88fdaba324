"""HTTP/1 on the wire, towards clients and towards servers. It knows nothing of services."""

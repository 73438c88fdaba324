"""Ways to run a service: emulated, as a process, or as a container."""

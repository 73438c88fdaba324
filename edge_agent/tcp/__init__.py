"""The front for services of any protocol over TCP, and for Wyoming's."""

"""Private: the backends that talk to a fabric."""

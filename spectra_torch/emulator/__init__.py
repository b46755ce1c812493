"""Private: a job's real packets, over an emulated fabric."""

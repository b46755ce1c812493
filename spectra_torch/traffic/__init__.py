"""Private: transfer records, trace files, wire models, topology and demand matrices."""

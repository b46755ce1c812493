"""Private: matrix in, schedule out. Pure functions that know no torch, bytes, files or config."""

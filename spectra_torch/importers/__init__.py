"""Private: other tools' files in, a run's traces out.

A file passes through the modules in this order:

1. `source` opens it, unpacks gzip, and tells its format from its content.
2. `traces` reads it if it is a profiler or execution trace, and `tables` if it is a matrix.
3. `writer` writes the result as one trace for each rank.

A job's description goes another way: `jobs` makes its steps as they are needed, and no trace is written.

On the way, `parallel` reads many files at once, and `findings` collects what had to be inferred or guessed.
`json_stream` reads long JSON without holding it whole.
"""

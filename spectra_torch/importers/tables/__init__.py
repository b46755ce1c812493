"""Private: matrices, as people save them.

A file passes through the modules in this order:

1. `matrix` opens it and picks a reader by its format.
2. `arrays` reads .npy and .npz. `cells` reads delimited text, JSON and workbooks into the rows of `sheet`.
3. `grid` chooses a layout for those rows: `pairs` or `square`. Both use `labels`, `numerals` and `quantities`.
4. `matrix` scales the numbers to bytes.
5. `series` writes the matrices as a run's traces, if the file is being imported.
"""

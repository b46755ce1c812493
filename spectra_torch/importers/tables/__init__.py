"""Private: matrices, as people save them.

1. `matrix` opens a file, reads it if it is .npy or .npz, and scales its numbers to bytes.
2. `sheets` reads delimited text, JSON and workbooks into rows of cells, and chooses their layout.
3. `pairs` and `square` each read one layout, and ask `cells` what a number, a label or a unit means.
"""

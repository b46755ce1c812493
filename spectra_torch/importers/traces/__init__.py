"""Private: other tools' traces of a job.

`conversion` is the entry. It takes the files through the other modules in this order:

1. `kineto` or `execution_trace` reads each file into a `RankFile`. That type is in `sightings`.
2. `identity` finds each file's rank, the size of the job, and each call's group.
3. `reconstruct` lines up the ranks' steps, and matches what they saw of each collective.
4. `exchange` works out the matrix of each all-to-all for `reconstruct`.
"""

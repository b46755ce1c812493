"""Private: other tools' traces of a job.

`conversion` is the entry. It takes the files through the other modules in this order:

1. `kineto` (with the `profiler` package) or `execution_trace` reads each file into a `RankFile`, from `sightings`.
2. `identity` finds each file's rank and the size of the job, and `provenance` checks that all are of one job.
3. `steps` lines up the ranks' steps, and `groups` finds each call's group.
4. `reconstruct` matches what the ranks saw of each collective.
5. `collective` works out the bytes of each one for `reconstruct`, and `exchange` the matrix of an all-to-all.
"""

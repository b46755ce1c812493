"""Private: a job's description in, the steps that a capture of it would hold out.

1. `description` reads and checks the YAML, and `architectures` turns its config.json into a `model`.
2. `mesh` gives each rank its groups, and `pipeline` gives each stage its layers and its order of work.
3. `stage` makes each stage's calls.
4. `source` gives those calls to the stage's ranks, with splits from `routing` and a duration from `compute`.
"""

"""Private: a job's description in, the steps that a capture of it would hold out.

1. `description` checks the keys and fills in defaults, and `model` reads the model's config.json.
2. `mesh` gives each rank its groups, and `pipeline` gives each stage its layers and its order of work.
3. `blocks` makes the calls within a layer, and `stage` puts a pipeline rank's calls in order.
4. `source` gives those calls to the stage's ranks, with splits from `routing` and a duration from `compute`.
"""

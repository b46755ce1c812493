"""Private: a pipeline stage's calls. `blocks` has those within a layer, `sharding` and `fsdp` those of data
parallelism, and `calls` puts them in order.
"""

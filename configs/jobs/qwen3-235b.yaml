# Source: the model's config.json (Qwen/Qwen3-235B-A22B). The layout is one that we traced on torchtitan 0.3.0.
# Assumed: the skew, the racks and the rate.
framework: torchtitan
model: models/qwen3-235b.json
ranks: 512
ranks_per_rack: 32
sequence_length: 4096
microbatches: 8
parallelism: {pipeline: 8, expert: 8}
routing: {skew: 0.3}
tflops_per_rank: 250

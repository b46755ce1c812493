# Source: the model's config.json (meta-llama/Meta-Llama-3-70B). The layout is one that we traced on torchtitan 0.3.0.
# Assumed: the racks and the rate.
framework: torchtitan
model: models/llama3-70b.json
ranks: 1024
ranks_per_rack: 32
sequence_length: 8192
microbatches: 4
parallelism: {tensor: 8, pipeline: 4}
tflops_per_rank: 400

# Source: the model's config.json (meta-llama/Meta-Llama-3-8B). The layout is one that we traced on torchtitan 0.3.0.
# Assumed: the racks and the rate.
framework: torchtitan
model: models/llama3-8b.json
ranks: 512
ranks_per_rack: 32
sequence_length: 8192
parallelism: {tensor: 8}
tflops_per_rank: 400

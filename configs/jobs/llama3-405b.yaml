# Source: "The Llama 3 Herd of Models" (arXiv:2407.21783), table 4, read at second hand. Data is the outermost axis.
# Assumed: the racks, and torchtitan's 1F1B in place of Meta's own trainer and its interleaved schedule.
framework: torchtitan
model: models/llama3-405b.json
ranks: 16384
ranks_per_rack: 64
sequence_length: 8192
microbatches: 16
parallelism: {tensor: 8, pipeline: 16}
axes: [tensor, context, pipeline, data]
tflops_per_rank: 400

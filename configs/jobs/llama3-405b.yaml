# Source: "The Llama 3 Herd of Models" (arXiv:2407.21783), table 4, read at second hand. Data is the outermost axis.
# Assumed: the racks, and torchtitan's 1F1B in place of Meta's own trainer and its interleaved schedule.
# The step is Meta's, at its 400 TFLOP/s a GPU. The fitted rate is past an H100's peak: it makes up for 1F1B's
# bubble, which is half of the step here, and for tensor calls that are all exposed.
framework: torchtitan
model: models/llama3-405b.json
ranks: 16384
ranks_per_rack: 64
sequence_length: 8192
microbatches: 16
parallelism: {tensor: 8, pipeline: 16}
axes: [tensor, context, pipeline, data]
measured_step: 6.7s

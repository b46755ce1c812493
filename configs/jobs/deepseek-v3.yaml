# Source: the "DeepSeek-V3 Technical Report" (arXiv:2412.19437), read at second hand: 2,048 GPUs, pipeline 16,
# expert 64, ZeRO-1, and 15,360 sequences a step. Assumed: the skew, the racks, the rate, and 1F1B in place of DualPipe.
# The real job dispatches in FP8 and sends a token to a host only once, so its expert traffic is well below this.
framework: megatron
model: models/deepseek-v3.json
ranks: 2048
ranks_per_rack: 32
sequence_length: 4096
microbatches: 120
parallelism: {pipeline: 16, expert: 64}
routing: {skew: 0.1}
tflops_per_rank: 400

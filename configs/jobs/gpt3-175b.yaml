# Source: "Alibaba HPN" (SIGCOMM 2024), table 3, read at second hand: a 5.5 GB all-reduce and 6 MB sends.
# Those sizes need 16-bit gradients. Assumed: the microbatches, the racks and the rate.
framework: megatron
model: models/gpt3-175b.json
ranks: 32768
ranks_per_rack: 128
sequence_length: 2048
microbatches: 8
parallelism: {tensor: 8, pipeline: 8}
sharding: ddp
dtypes: {gradients: bfloat16}
tflops_per_rank: 400

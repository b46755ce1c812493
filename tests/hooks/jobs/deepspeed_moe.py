"""Five iterations of DeepSpeed's MoE layer under ZeRO-2."""

import deepspeed
import torch
from deepspeed.moe.layer import MoE
from deepspeed.moe.utils import split_params_into_different_moe_groups_for_optimizer
from torch import nn


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Linear(32, 32)
        self.moe = MoE(32, nn.Linear(32, 32), num_experts=4, ep_size=2, k=1, use_rts=False)

    def forward(self, inputs):
        output, balance, _ = self.moe(self.first(inputs))
        return output.square().mean() + 0.01 * balance


deepspeed.init_distributed("gloo")
torch.manual_seed(0)
model = Model()
groups = split_params_into_different_moe_groups_for_optimizer({"params": list(model.parameters()), "name": "all"})
config = {
    "train_micro_batch_size_per_gpu": 16,
    "gradient_accumulation_steps": 2,
    "zero_optimization": {"stage": 2},
    "zero_allow_untested_optimizer": True,
}
engine, *_ = deepspeed.initialize(model=model, optimizer=torch.optim.Adam(groups), config=config)
torch.manual_seed(1 + engine.global_rank)
for micro_batch in range(10):
    loss = engine(torch.randn(16, 4, 32))
    engine.backward(loss)
    engine.step()
    if engine.global_rank == 0:
        print(f"micro-batch {micro_batch} loss {loss.item()!r}", flush=True)

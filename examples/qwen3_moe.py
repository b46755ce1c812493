"""A tiny Qwen3-MoE from transformers, with expert parallelism and FSDP2. Nothing is downloaded."""

import argparse
import tempfile
import time

import torch
import torch.distributed as dist
from transformers import AutoModelForCausalLM, Qwen3MoeConfig, Qwen3MoeForCausalLM
from transformers.distributed import DistributedConfig
from transformers.utils import logging

VOCABULARY = 256


def load_sharded() -> torch.nn.Module:
    torch.manual_seed(0)
    config = Qwen3MoeConfig(
        vocab_size=VOCABULARY,
        hidden_size=64,
        intermediate_size=128,
        moe_intermediate_size=32,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=4,
        num_experts=8,
        num_experts_per_tok=2,
    )
    ranks = dist.get_world_size()
    with tempfile.TemporaryDirectory() as own_folder:
        Qwen3MoeForCausalLM(config).save_pretrained(own_folder)
        folder = [own_folder]
        dist.broadcast_object_list(folder)
        sharding = DistributedConfig(fsdp_size=ranks, ep_size=ranks, ep_implementation="all_to_all")
        model = AutoModelForCausalLM.from_pretrained(folder[0], distributed_config=sharding)
        dist.barrier()
    return model.train()


def train(steps: int) -> None:
    model = load_sharded()
    optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3, foreach=False)
    torch.manual_seed(1 + dist.get_rank())
    for step in range(steps):
        tokens = (torch.randint(VOCABULARY, (8, 1)) + torch.arange(64)) % VOCABULARY  # learn to count
        loss = model(input_ids=tokens, labels=tokens).loss
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if dist.get_rank() == 0:
            print(f"step {step} loss {loss.item()!r}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10)
    arguments = parser.parse_args()
    logging.disable_progress_bar()
    dist.init_process_group("gloo")
    train(arguments.steps)
    time.sleep(0.2)  # torch can abort at exit if a gloo thread is still releasing the last tensor
    dist.destroy_process_group()

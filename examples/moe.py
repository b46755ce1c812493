"""A mixture of experts with a learned top-k router. Experts are spread over the ranks; the rest is replicated."""

import argparse
import time

import torch
import torch.distributed as dist
from torch import Tensor, nn

WIDTH, EXPERTS_PER_RANK, TOP_K, CLASSES = 256, 2, 2, 16


class Exchange(torch.autograd.Function):
    """An uneven all-to-all whose gradient travels back the same way."""

    @staticmethod
    def forward(context, rows: Tensor, sent: list[int], received: list[int]) -> Tensor:
        context.splits = sent, received
        output = rows.new_empty(sum(received), rows.shape[1])
        dist.all_to_all_single(output, rows.contiguous(), received, sent)
        return output

    @staticmethod
    def backward(context, gradient: Tensor) -> tuple[Tensor, None, None]:
        sent, received = context.splits
        return Exchange.apply(gradient, received, sent), None, None


class MoELayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.router = nn.Linear(WIDTH, EXPERTS_PER_RANK * dist.get_world_size())
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(100 + dist.get_rank())
            self.experts = nn.ModuleList(
                nn.Sequential(nn.Linear(WIDTH, WIDTH // 4), nn.GELU(), nn.Linear(WIDTH // 4, WIDTH))
                for _ in range(EXPERTS_PER_RANK)
            )

    def forward(self, tokens: Tensor) -> Tensor:
        gates, choices = self.router(tokens).softmax(dim=1).topk(TOP_K, dim=1)
        order = choices.flatten().argsort(stable=True)
        to_experts = choices.flatten().bincount(minlength=self.router.out_features)
        from_ranks = torch.empty_like(to_experts)
        dist.all_to_all_single(from_ranks, to_experts)
        sent = to_experts.view(-1, EXPERTS_PER_RANK).sum(dim=1).tolist()
        received = from_ranks.view(-1, EXPERTS_PER_RANK).sum(dim=1).tolist()

        arrived = Exchange.apply(tokens[order // TOP_K], sent, received)
        pieces = arrived.split(from_ranks.tolist())
        answers = torch.cat([self.experts[index % EXPERTS_PER_RANK](piece) for index, piece in enumerate(pieces)])
        returned = Exchange.apply(answers, received, sent)
        return tokens.index_add(0, order // TOP_K, returned * gates.flatten()[order, None])


def train(steps: int, batch: int) -> None:
    torch.manual_seed(0)
    centres = torch.randn(CLASSES, WIDTH)
    model = nn.Sequential(nn.Linear(WIDTH, WIDTH), MoELayer(), MoELayer(), nn.Linear(WIDTH, CLASSES))
    replicated = [parameter for name, parameter in model.named_parameters() if "experts" not in name]
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-4)
    torch.manual_seed(1 + dist.get_rank())
    for step in range(steps):
        labels = torch.randint(CLASSES, (batch,))
        loss = nn.functional.cross_entropy(model(centres[labels] + 2 * torch.randn(batch, WIDTH)), labels)
        optimizer.zero_grad()
        (loss / dist.get_world_size()).backward()
        for parameter in replicated:
            dist.all_reduce(parameter.grad)
        optimizer.step()
        if dist.get_rank() == 0:
            print(f"step {step} loss {loss.item()!r}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--batch", type=int, default=4096, help="tokens per rank")
    arguments = parser.parse_args()
    dist.init_process_group("gloo")
    train(arguments.steps, arguments.batch)
    time.sleep(0.2)  # torch can abort at exit if a gloo thread is still releasing the last tensor
    dist.destroy_process_group()

"""A mixture of experts with a learned top-k router.

The experts are spread over each group of --expert-ranks consecutive ranks. Those groups are data-parallel replicas of
each other, and everything but the experts is replicated on every rank.
"""

import argparse
import time

import torch
import torch.distributed as dist
from torch import Tensor, nn

WIDTH, EXPERTS_PER_RANK, TOP_K, CLASSES = 256, 2, 2, 16


class Exchange(torch.autograd.Function):
    """An uneven all-to-all whose gradient travels back the same way."""

    @staticmethod
    def forward(context, rows: Tensor, sent: list[int], received: list[int], group: dist.ProcessGroup) -> Tensor:
        context.way_back = received, sent, group
        output = rows.new_empty(sum(received), rows.shape[1])
        dist.all_to_all_single(output, rows.contiguous(), received, sent, group)
        return output

    @staticmethod
    def backward(context, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return Exchange.apply(gradient, *context.way_back), None, None, None


class MoELayer(nn.Module):
    def __init__(self, group: dist.ProcessGroup) -> None:
        super().__init__()
        self.group = group
        self.router = nn.Linear(WIDTH, EXPERTS_PER_RANK * group.size())
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(100 + group.rank())
            self.experts = nn.ModuleList(
                nn.Sequential(nn.Linear(WIDTH, WIDTH // 4), nn.GELU(), nn.Linear(WIDTH // 4, WIDTH))
                for _ in range(EXPERTS_PER_RANK)
            )

    def forward(self, tokens: Tensor) -> Tensor:
        gates, choices = self.router(tokens).softmax(dim=1).topk(TOP_K, dim=1)
        order = choices.flatten().argsort(stable=True)
        to_experts = choices.flatten().bincount(minlength=self.router.out_features)
        from_ranks = torch.empty_like(to_experts)
        dist.all_to_all_single(from_ranks, to_experts, group=self.group)
        sent = to_experts.view(-1, EXPERTS_PER_RANK).sum(dim=1).tolist()
        received = from_ranks.view(-1, EXPERTS_PER_RANK).sum(dim=1).tolist()

        arrived = Exchange.apply(tokens[order // TOP_K], sent, received, self.group)
        pieces = arrived.split(from_ranks.tolist())
        answers = torch.cat([self.experts[index % EXPERTS_PER_RANK](piece) for index, piece in enumerate(pieces)])
        returned = Exchange.apply(answers, received, sent, self.group)
        return tokens.index_add(0, order // TOP_K, returned * gates.flatten()[order, None])


def sum_gradients(parameters: list[nn.Parameter], group: dist.ProcessGroup | None) -> None:
    """In one bucket, as DistributedDataParallel would for a model this small."""
    bucket = torch.cat([parameter.grad.flatten() for parameter in parameters])
    dist.all_reduce(bucket, group=group)
    for parameter, summed in zip(parameters, bucket.split([parameter.numel() for parameter in parameters])):
        parameter.grad.copy_(summed.view_as(parameter))


def train(steps: int, batch: int, expert_ranks: int | None = None) -> None:
    layout = torch.arange(dist.get_world_size()).view(-1, expert_ranks or dist.get_world_size())
    expert_group, _ = dist.new_subgroups_by_enumeration(layout.tolist())
    replicas, _ = dist.new_subgroups_by_enumeration(layout.T.tolist())
    torch.manual_seed(0)
    centres = torch.randn(CLASSES, WIDTH)
    layers = MoELayer(expert_group), MoELayer(expert_group)
    model = nn.Sequential(nn.Linear(WIDTH, WIDTH), *layers, nn.Linear(WIDTH, CLASSES))
    experts = [parameter for name, parameter in model.named_parameters() if "experts" in name]
    replicated = [parameter for name, parameter in model.named_parameters() if "experts" not in name]
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-4)
    torch.manual_seed(1 + dist.get_rank())
    for step in range(steps):
        labels = torch.randint(CLASSES, (batch,))
        loss = nn.functional.cross_entropy(model(centres[labels] + 2 * torch.randn(batch, WIDTH)), labels)
        optimizer.zero_grad()
        (loss / dist.get_world_size()).backward()
        if replicas.size() > 1:
            sum_gradients(experts, replicas)
        sum_gradients(replicated, None)
        optimizer.step()
        if dist.get_rank() == 0:
            print(f"step {step} loss {loss.item()!r}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--batch", type=int, default=4096, help="tokens per rank")
    parser.add_argument("--expert-ranks", type=int, help="ranks in an expert group; by default all")
    arguments = parser.parse_args()
    dist.init_process_group("gloo")
    expert_ranks = arguments.expert_ranks
    if expert_ranks is not None and (expert_ranks < 1 or dist.get_world_size() % expert_ranks):
        parser.error(f"--expert-ranks must divide the {dist.get_world_size()} ranks")
    train(arguments.steps, arguments.batch, expert_ranks)
    time.sleep(0.2)  # torch can abort at exit if a gloo thread is still releasing the last tensor
    dist.destroy_process_group()

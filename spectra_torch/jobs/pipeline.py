"""Which layers each pipeline stage has, and the order in which a pipeline rank works. Stage k is on rank k mod p."""

from collections import deque
from collections.abc import Sequence
from typing import Literal, NamedTuple

from spectra_torch.errors import InputError

# torch's interleaved schedule keeps the weights of this many stages gathered.
_ACTIVE_STAGES = 3


class Action(NamedTuple):
    """One piece of a pipeline rank's work.

    `gather` and `release` are of a stage's weights, and `reduce` of its gradients after its last backward pass.
    """

    kind: Literal["forward", "backward", "send", "recv", "gather", "release", "reduce"]
    stage: int
    microbatch: int = 0
    peer: int = 0  # of a send or a receive: the stage at the other end
    partner: "Action | None" = None  # of a backward pass: a forward pass that takes turns with it

    @property
    def passes(self) -> tuple["Action", ...]:
        """Returns the action and any partner, each by itself."""
        return (self._replace(partner=None), self.partner) if self.partner else (self,)


def deal_layers(layers: int, stages: int, *, evenly: bool) -> tuple[int, ...]:
    """Returns each stage's count of layers.

    Unless they can be dealt `evenly`, the embedding and the output count as one each, and early stages get more.
    """
    if stages == 1 or (evenly and layers % stages == 0):
        return (layers // stages,) * stages
    each, spare = divmod(layers + 2, stages)
    return tuple(each + (stage < spare) - (stage in (0, stages - 1)) for stage in range(stages))


def microbatches_a_turn(microbatches: int, ranks: int) -> int:
    """Returns how many microbatches go through one of a rank's stages before it turns to the next."""
    turns = max(microbatches // ranks, 1)
    if microbatches % turns:
        raise InputError(f"{microbatches} microbatches cannot be interleaved on pipeline {ranks}: use a multiple of it")
    return microbatches // turns


def neighbours(action: Action, stages: int) -> tuple[int | None, int | None]:
    """Returns the stage that the action takes from and the one that it gives to, each or None."""
    if action.kind not in ("forward", "backward"):
        return None, None
    way = 1 if action.kind == "forward" else -1
    source, target = action.stage - way, action.stage + way
    return source if 0 <= source < stages else None, target if 0 <= target < stages else None


def _plain_passes(rank: int, ranks: int, microbatches: int) -> list[Action]:
    ahead = min(ranks - rank, microbatches)
    work = [Action("forward", rank, microbatch) for microbatch in range(ahead)]
    for microbatch in range(microbatches):
        work.append(Action("backward", rank, microbatch))
        if microbatch + ahead < microbatches:
            work.append(Action("forward", rank, microbatch + ahead))
    return work


def _one_forward_one_backward(passes: Sequence[Action], rank: int, ranks: int) -> list[Action]:
    actions = []
    for action in passes:
        source, target = neighbours(action, ranks)
        if source is not None:
            actions.append(Action("recv", rank, action.microbatch, source))
        actions.append(action)
        if target is not None:
            actions.append(Action("send", action.stage, action.microbatch, target))
    return [*actions, Action("reduce", rank)]


def _interleaved_passes(rank: int, ranks: int, stages_per_rank: int, microbatches: int) -> list[Action]:
    a_turn = microbatches_a_turn(microbatches, ranks)
    own = range(rank, ranks * stages_per_rank, ranks)
    turns = [range(first, first + a_turn) for first in range(0, microbatches, a_turn)]
    forwards = [Action("forward", stage, each) for turn in turns for stage in own for each in turn]
    backwards = [Action("backward", stage, each) for turn in turns for stage in reversed(own) for each in turn]
    ahead = (stages_per_rank - 1) * a_turn + 2 * (ranks - 1 - rank)
    passes = forwards[:ahead]
    for index, backward in enumerate(backwards):
        passes += [*forwards[ahead + index : ahead + index + 1], backward]
    return passes


def _with_weights(passes: list[Action], microbatches: int) -> list[Action]:
    """Returns the passes with actions that gather the next few stages' weights, and release the others'."""
    coming: deque[list[int]] = deque([[]])
    for action in reversed(passes):
        coming.appendleft(list(dict.fromkeys([action.stage, *coming[0]]))[:_ACTIVE_STAGES])
    actions: list[Action] = []
    gathered: list[int] = []
    for action, wanted in zip(passes, coming):
        actions += [Action("release", stage) for stage in gathered if stage not in wanted]
        actions += [Action("gather", stage) for stage in wanted if stage not in gathered]
        actions.append(action)
        if (action.kind, action.microbatch) == ("backward", microbatches - 1):
            actions.append(Action("reduce", action.stage))
        gathered = wanted
    return actions


def _interleaved(passes: Sequence[list[Action]], stages: int, microbatches: int) -> list[list[Action]]:
    """Returns each rank's actions. Ranks take turns at one whose inputs have come, and receive as they are sent."""
    waiting = [deque(_with_weights(own, microbatches)) for own in passes]
    actions: list[list[Action]] = [[] for _ in passes]
    fed: set[Action] = set()
    while any(waiting):
        for own, done in zip(waiting, actions):
            if not own or any(neighbours(each, stages)[0] is not None and each not in fed for each in own[0].passes):
                continue
            done.append(own.popleft())
            for action in done[-1].passes:
                _, target = neighbours(action, stages)
                if target is not None:
                    done.append(Action("send", action.stage, action.microbatch, target))
                    actions[target % len(passes)].append(Action("recv", target, action.microbatch, action.stage))
                    fed.add(action._replace(stage=target))
    return actions


def passes_by_rank(ranks: int, stages_per_rank: int, microbatches: int) -> list[list[Action]]:
    """Returns each pipeline rank's forward and backward passes in a step."""
    if stages_per_rank > 1:
        return [_interleaved_passes(rank, ranks, stages_per_rank, microbatches) for rank in range(ranks)]
    return [_plain_passes(rank, ranks, microbatches) for rank in range(ranks)]


def paired(passes: Sequence[Action]) -> list[Action]:
    """Returns the passes with each forward pass that follows a backward pass as its partner."""
    found: list[Action] = []
    for action in passes:
        if action.kind == "forward" and found and found[-1].kind == "backward":
            found[-1] = found[-1]._replace(partner=action)
        else:
            found.append(action)
    return found


def actions_by_rank(passes: Sequence[list[Action]], stages: int, microbatches: int) -> list[list[Action]]:
    """Returns all of each pipeline rank's actions, given its passes."""
    if stages > len(passes):
        return _interleaved(passes, stages, microbatches)
    return [_one_forward_one_backward(own, rank, stages) for rank, own in enumerate(passes)]

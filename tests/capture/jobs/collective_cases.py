"""Every form of every collective, on 4 ranks. S is 1.2 MB throughout."""

import threading

import torch
import torch.distributed as dist
import torch.distributed._functional_collectives as functional
import torch.distributed.nn.functional as differentiable
from torch._subclasses import FakeTensorMode

import spectra_torch

N = 300_000
RANK, WORLD = dist.get_rank(), dist.group.WORLD
ODD = dist.new_group([1, 3])
try:
    UNSORTED = dist.new_group([3, 0, 2], sort_ranks=False)
except TypeError:
    UNSORTED = None


def whole():
    return torch.ones(N)


def quarter():
    return torch.ones(N // 4)


def quarters():
    return [quarter() for _ in range(4)]


def eighths(count=2):
    return [torch.ones(N // 8) for _ in range(count)]


def halves():
    return [torch.ones(N // 2), torch.ones(N // 2)]


def uneven_single(exchange):
    """Rank a sends a * (b + 1) rows of 100 kB to rank b."""
    sent, received = [RANK * (b + 1) for b in range(4)], [a * (RANK + 1) for a in range(4)]
    exchange(torch.empty(sum(received), 25_000), torch.ones(sum(sent), 25_000), received, sent)


def coalesced(call):
    with dist._coalescing_manager():
        call()
        call()


def point_to_point(send, receive):
    if RANK == 3:
        send(whole(), 1)
    if RANK == 1:
        receive(whole(), 3)


def ring_exchange():
    operations = [dist.P2POp(dist.irecv, whole(), (RANK - 1) % 4), dist.P2POp(dist.isend, whole(), (RANK + 1) % 4)]
    for work in dist.batch_isend_irecv(operations):
        work.wait()


def blob():
    return bytes(4 * N)


def send_objects():
    if RANK == 3:
        dist.send_object_list([blob()], 1)
    if RANK == 1:
        dist.recv_object_list([None], 3)


def in_thread():
    thread = threading.Thread(target=dist.all_reduce, args=(whole(),))
    thread.start()
    thread.join()


def in_inference_mode():
    with torch.inference_mode():
        dist.all_reduce(whole())


def with_fake_tensors():
    with FakeTensorMode():
        functional.wait_tensor(functional.all_reduce(torch.ones(N), "sum", WORLD))


def compiled():
    """Two calls. Returns how many graphs Dynamo made."""
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    @torch.compile(backend=backend, fullgraph=True)
    def doubled(tensor):
        tensor = tensor * 2
        dist.all_reduce(tensor)
        return tensor + 1

    assert doubled(whole())[0] == doubled(whole())[0] == 9
    return len(graphs)


def compiled_with_a_break():
    """Returns the files of the frames that Dynamo looked at."""
    from torch._dynamo.convert_frame import input_codes

    @torch.compile(backend="eager")
    def broken(tensor):
        tensor = tensor * 2
        dist.all_reduce(tensor, async_op=True).wait()
        return tensor + 1

    broken(whole())
    return sorted({code().co_filename for code in input_codes.seen if code()})


def unsorted_group():
    if UNSORTED is None:
        return "this torch always sorts a group"
    if RANK != 1:
        dist.all_gather([quarter() for _ in range(3)], quarter(), group=UNSORTED)
        dist.broadcast(whole(), 2, group=UNSORTED)
    return None


def declared():
    plugin = spectra_torch.attach()
    if RANK == 0:
        plugin.record({2: 70})
    if RANK == 3:
        plugin.record([5, 9], group=ODD)
    if RANK == 2:
        plugin.record({17: 1})


CASES = {
    "all_reduce": lambda: dist.all_reduce(whole()),
    "all_reduce async": lambda: dist.all_reduce(whole(), async_op=True).wait(),
    "all_reduce coalesced": lambda: dist.all_reduce_coalesced(halves()),
    "all_reduce manager": lambda: coalesced(lambda: dist.all_reduce(torch.ones(N // 2))),
    "all_reduce method": lambda: WORLD.allreduce([whole()]).wait(),
    "all_reduce complex": lambda: dist.all_reduce(torch.ones(N // 2, dtype=torch.complex64)),
    "all_reduce functional": lambda: functional.all_reduce(whole(), "sum", WORLD).sum(),
    "all_reduce thread": in_thread,
    "all_reduce inference": in_inference_mode,
    "all_reduce break": compiled_with_a_break,
    "twice_all_reduce compiled": compiled,
    "twice_all_reduce autograd": lambda: differentiable.all_reduce(whole().requires_grad_()).sum().backward(),
    "all_gather": lambda: dist.all_gather(quarters(), quarter()),
    "all_gather tensor": lambda: dist.all_gather_into_tensor(whole(), quarter()),
    "all_gather coalesced": lambda: dist.all_gather_coalesced([eighths() for _ in range(4)], eighths()),
    "all_gather manager": lambda: coalesced(lambda: dist.all_gather_into_tensor(halves()[0], eighths()[0])),
    "all_gather functional": lambda: functional.all_gather_tensor(quarter(), 0, WORLD).sum(),
    "all_gather objects": lambda: dist.all_gather_object([None] * 4, bytes(N)),
    "reduce_scatter": lambda: dist.reduce_scatter(quarter(), quarters()),
    "reduce_scatter tensor": lambda: dist.reduce_scatter_tensor(quarter(), whole()),
    "reduce_scatter manager": lambda: coalesced(lambda: dist.reduce_scatter_tensor(eighths()[0], halves()[0])),
    "broadcast": lambda: dist.broadcast(whole(), 1),
    "broadcast objects": lambda: dist.broadcast_object_list([blob()], 1),
    "reduce": lambda: dist.reduce(whole(), 1),
    "gather": lambda: dist.gather(quarter(), quarters() if RANK == 1 else None, 1),
    "gather objects": lambda: dist.gather_object(bytes(N), [None] * 4 if RANK == 1 else None, 1),
    "scatter": lambda: dist.scatter(quarter(), quarters() if RANK == 1 else None, 1),
    "scatter objects": lambda: dist.scatter_object_list([None], [bytes(N)] * 4 if RANK == 1 else None, 1),
    "all_to_all": lambda: dist.all_to_all(quarters(), quarters()),
    "all_to_all single": lambda: dist.all_to_all_single(whole(), whole()),
    "uneven": lambda: uneven_single(dist.all_to_all_single),
    "uneven functional": lambda: uneven_single(lambda _, *rest: functional.all_to_all_single(*rest, WORLD).sum()),
    "send": lambda: point_to_point(dist.send, dist.recv),
    "send async": lambda: point_to_point(lambda *a: dist.isend(*a).wait(), lambda *a: dist.irecv(*a).wait()),
    "send any_source": lambda: point_to_point(dist.send, lambda tensor, _: dist.recv(tensor)),
    "send subgroup": lambda: point_to_point(lambda *a: dist.send(*a, group=ODD), lambda *a: dist.recv(*a, group=ODD)),
    "send objects": send_objects,
    "ring batch": ring_exchange,
    "unsorted": unsorted_group,
    "nothing fake": with_fake_tensors,
    "nothing sparse": lambda: dist.all_reduce(torch.eye(3).to_sparse()),
    "declared": declared,
}

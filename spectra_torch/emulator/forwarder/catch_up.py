"""Circuits for whatever the plan has left waiting, chosen from the queues."""

from collections.abc import Mapping, Sequence

from spectra_torch.emulator.forwarder.packets import Pair
from spectra_torch.emulator.forwarder.switches import Switch

# A switch that is still carrying is taken over after this many δ, or this long if that is more. Sooner would waste
# more time dark, and later would let steady traffic starve a waiting pair for longer.
_TURN_IN_DELAYS = 20
_SHORTEST_TURN_S = 0.2


def catch_up(switches: Sequence[Switch], waiting_s: Mapping[Pair, float], delay_s: float, now: float) -> None:
    """`waiting_s` is how long each queue needs one circuit. Pairs with none come first, and then the longest."""
    for switch in switches:
        if now < switch.up_at:
            continue
        copies = {pair: sum(pair in other.circuits for other in switches) for pair in waiting_s}
        is_idle = switch.circuits.isdisjoint(waiting_s)
        if 0 in copies.values():
            is_due = is_idle or now - switch.up_at > max(_TURN_IN_DELAYS * delay_s, _SHORTEST_TURN_S)
        else:  # one more circuit for a pair that has some must repay its δ
            is_due = is_idle and any(waiting_s[pair] / count > 2 * delay_s for pair, count in copies.items())
        if not is_due:
            continue
        wanted = sorted(waiting_s, key=lambda pair: (copies[pair] > 0, -waiting_s[pair] / (copies[pair] + 1)))
        receiver_of: dict[int, int] = {}
        for sender, receiver in (*wanted, *sorted(switch.circuits)):  # ports that are left keep what they had
            if sender not in receiver_of and receiver not in receiver_of.values():
                receiver_of[sender] = receiver
        switch.set(frozenset(receiver_of.items()), now, "catch-up")

"""Which device each piece of a call's work goes to.

With ``device="auto"`` a call starts on the CPU. It *earns* the card once its work so far and the piece at hand outweigh
compiling for one, and only then is the card opened. From there on it keeps to the card. Costs are modelled, so the
choice is the same on every machine.
"""

import contextlib
from functools import cached_property

from gpu_vr.host import discovery
from gpu_vr.host.cpu import Cpu
from gpu_vr.host.device import Device

# In units of about a nanosecond of one core.
_COMPILE_COST = 3e8  # of one model's kernel
_LAUNCH_COST = 5e4  # the host's time for a launch on a card
_CORES = 4  # assumed to share the CPU's work, whatever `threads` is


class Placement(contextlib.ExitStack):
    """For a name that ``discovery.device_name`` gave. A card that it opens stays the active one until it is left."""

    def __init__(self, name: str, cpu: Cpu) -> None:
        super().__init__()
        self.cpu = cpu
        self._name = name
        self._spent = 0.0

    def __enter__(self) -> "Placement":
        self.device_for(0)  # a card that was asked for by name is refused before any work
        return self

    @cached_property
    def _best(self) -> Device:
        device = self.cpu if self._name == "cpu" else discovery.select(self._name, self.cpu.workers)
        self.enter_context(device.active())
        return device

    def count(self, cost: float) -> None:
        """Work that a checkpoint has supplied counts too, so a resumed call goes on where an unbroken one would."""
        self._spent += cost

    def device_for(self, cost: float, launches: int = 1, is_aside: bool = False) -> Device:
        """Work ``is_aside`` if it has a kernel of its own that nothing else will use, as a pilot has."""
        if self._name != "auto":
            return self._best
        self.count(cost)
        has_earned_it = cost > _CORES * _COMPILE_COST if is_aside else self._spent > _COMPILE_COST
        return self._best if has_earned_it and cost > _CORES * launches * _LAUNCH_COST else self.cpu

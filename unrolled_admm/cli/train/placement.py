"""Which rank of a training job this process is, from `trainer.devices` and from what started it."""

import os
from dataclasses import dataclass

from pytorch_lightning.plugins.environments import (
    LightningEnvironment,
    LSFEnvironment,
    MPIEnvironment,
    SLURMEnvironment,
)

from unrolled_admm.cli.ranks import Ranks, find_ranks, whole_number
from unrolled_admm.errors import InputError

#: The variable by which a rank that this command started finds the others.
MEETING = "UNROLLED_ADMM_MEETING"


@dataclass(frozen=True)
class Placement:
    """This process's rank, and the number of `children` that it must start as the ranks after it.

    Attributes:
        address: The host and the port at which the ranks meet; None if they are only this process and its children.
    """

    ranks: Ranks
    children: int = 0
    address: tuple[str, int] | None = None
    is_child: bool = False


def find_placement(devices: int, nodes: int) -> Placement:
    """A process that is alone on its machine starts a rank for each further device. Any other mismatch is named."""
    found, size = find_ranks(), devices * nodes
    if MEETING in os.environ:
        return Placement(found, is_child=True)
    for kind in () if found.size > 1 else (LSFEnvironment, MPIEnvironment):
        if kind.detect():
            cluster = kind()
            found = Ranks(cluster.global_rank(), cluster.world_size(), cluster.local_rank(), "the MPI launcher")
            _check_size(found, devices, nodes)
            return Placement(found, address=(cluster.main_address, cluster.main_port))
    by_machine = "NODE_RANK" in os.environ and "LOCAL_RANK" not in os.environ and found.launcher != "srun"
    if found.size > 1 and not by_machine and (found.certain or found.size == size):
        _check_size(found, devices, nodes)
        return Placement(found, address=_address(found))
    if nodes == 1:
        return Placement(Ranks(0, size), devices - 1)
    if not by_machine:
        raise InputError(f"trainer.num_nodes={nodes}: start the ranks with torchrun or srun, or set NODE_RANK")
    ranks = Ranks(whole_number("NODE_RANK") * devices, size)
    return Placement(ranks, devices - 1, _address(ranks))


class StartedRanks(LightningEnvironment):
    """Tells Lightning the placement, so that it neither starts ranks nor handles SLURM by itself."""

    def __init__(self, ranks: Ranks, devices: int) -> None:
        super().__init__()
        self._ranks, self._devices = ranks, devices

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def global_rank(self) -> int:
        return self._ranks.rank

    def local_rank(self) -> int:
        return self._ranks.local

    def node_rank(self) -> int:
        return self._ranks.rank // self._devices

    def set_global_rank(self, rank: int) -> None:
        super().set_global_rank(self._ranks.rank)

    def teardown(self) -> None:
        """The launcher's variables must stay for the next job of a sweep."""


def _check_size(found: Ranks, devices: int, nodes: int) -> None:
    if found.size != devices * nodes or found.local >= devices:
        raise InputError(
            f"{found.launcher} started {found.size} tasks, which does not fit trainer.devices={devices} and "
            f"trainer.num_nodes={nodes}; set them to the number of tasks on each node, and of nodes"
        )


def _address(ranks: Ranks) -> tuple[str, int]:
    host, port = os.environ.get("MASTER_ADDR"), whole_number("MASTER_PORT")
    if ranks.launcher == "srun":
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "127.0.0.1")
        host = host or SLURMEnvironment.resolve_root_node_address(nodes)
        # Jobs and steps that share a node need ports of their own.
        port = port or 15000 + (whole_number("SLURM_JOB_ID") + 997 * whole_number("SLURM_STEP_ID")) % 10000
    if not (host and port):
        raise InputError("the ranks need MASTER_ADDR and MASTER_PORT, the address of the first one")
    return host, port

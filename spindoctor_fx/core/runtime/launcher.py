"""Detect a launcher that our MPI library does not understand."""

import os

from mpi4py import MPI

from spindoctor_fx.core.errors import SimulationError

# Each launcher's names for the number of processes and for this one's.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def unconnected() -> tuple[int, int]:
    """Return (count, index) of processes that were started together but are alone; else (1, 0)."""
    if MPI.COMM_WORLD.size == 1 and not os.environ.get("SPINDOCTOR_FX_ALONE"):
        for size, rank in _VARIABLES:
            if os.environ.get(size, "").isdigit():
                return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, 0


def check_launcher() -> None:
    """Refuse unconnected processes, which would each do all the work and write the same files."""
    if (count := unconnected()[0]) > 1:
        raise SimulationError(
            f"{count} processes were started, but each believes that it is alone: the launcher is "
            f"not that of our MPI library, {MPI.get_vendor()[0]}. Use the mpirun that is beside "
            "spindoctor-fx, or srun --mpi=pmi2. For independent runs, set SPINDOCTOR_FX_ALONE=1"
        )

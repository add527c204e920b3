"""What the demos share: printing and drawing once, however many ranks run them."""

from mpi4py import MPI

import spindoctor_fx as sd


def say(*things: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(*things, flush=True)


def show(result: sd.Result, name: str) -> None:
    """Print the summary, and write the results and their report under out/."""
    result.save(f"out/{name}")
    say(result, f"\nsee {sd.plot.report(result, f'out/{name}')}\n")

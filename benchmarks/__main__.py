"""Run the named benchmarks, or all, one after another."""

import importlib
import os
import sys
import warnings

NAMES = (
    "accuracy",
    "imported",
    "cumulants",
    "powder",
    "meshing",
    "images",
    "volumes",
    "periodic",
    "shapes",
    "sweep",
    "parameters",
    "fit",
    "costs",
    "selection",
    "neuron",
    "morphologies",
    "ecs400",
    "scaling",
    "ecs200",
    "defaults",
    "tissue",
)

if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore")
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"there is no {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    for name in sys.argv[1:] or NAMES:
        print(f"\n## {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").main()

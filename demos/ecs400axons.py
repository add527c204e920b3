"""The space around 400 axons, at the paper's eight b-values."""

from pathlib import Path

from showing import show

import spindoctor_fx as sd

CASE = Path(__file__).parents[1] / "meshes" / "ecs400axons.toml"


def simulate(count: int = 400) -> sd.Result:
    return sd.simulate(sd.load_case(CASE, [f"geometry.count={count}"]), progress=True)


def main() -> None:
    show(simulate(), "ecs400axons")


if __name__ == "__main__":
    main()

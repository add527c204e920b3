"""The space around 200 axons in 3D, with a million nodes. It takes minutes, and 5 GB."""

from pathlib import Path

from showing import say, show

import spindoctor_fx as sd

CASE = Path(__file__).parents[1] / "meshes" / "ecs200axons.toml"


def simulate(count: int = 200, height: float = 50) -> tuple[sd.Result, float]:
    """The result, and how far it is from that of cross-section times axis."""
    case = sd.load_case(CASE, [f"geometry.count={count}", f"geometry.height={height}"])
    solid = sd.simulate(case, progress=True)
    reduced = sd.simulate(case, mesh=sd.MeshOptions(), solver=sd.Solver(accuracy=1e-4))
    return solid, float(abs(solid.attenuation - reduced.attenuation).max())


def main() -> None:
    result, difference = simulate()
    show(result, "ecs200axons")
    say(f"the cross-section's attenuations differ by {difference:.1e}")


if __name__ == "__main__":
    main()

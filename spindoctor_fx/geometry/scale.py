"""Warnings about imported shapes whose size suggests another unit of length."""

from pathlib import Path

from spindoctor_fx.core.errors import warn

SCALED_UNIT = 'or for voxels their size, as in "8 nm"'


def flag_extent(path: Path, extent: float) -> None:
    """Warn if a shape that is `extent` µm across is far smaller or larger than cells are."""
    if 0.3 <= extent <= 5000:
        return
    meant = "nm" if extent > 1 else "m" if extent < 1.5e-3 else "mm"
    warn(
        f"{path} is {extent:.3g} µm across, which is implausible; if its coordinates are in "
        f'{meant}, set geometry.unit = "{meant}"' + (f", {SCALED_UNIT}" if meant == "nm" else "")
    )

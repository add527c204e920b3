"""Compiling forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem


def compile_form(form: Any, entity_maps: Sequence[Any] | None = None) -> Any:
    """A real DOLFINx form."""
    return fem.form(form, dtype=np.float64, entity_maps=entity_maps)

"""Load a case from the files that a user names."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import InputError, noting_warnings
from spindoctor_fx.core.spec import remember_warning
from spindoctor_fx.io.casefile import read_toml
from spindoctor_fx.io.spindoctor import read_spindoctor

type _Name = str | os.PathLike[str]


def load_case(path: _Name | Sequence[_Name], overrides: Iterable[str] = ()) -> Case:
    """Read a case from a file.

    Args:
        path: A TOML case file, or a list of SpinDoctor's three `.in` files.
        overrides: Changes to the case, each a dotted key and a value: "solver.accuracy=1e-5".

    Returns:
        The checked case.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("case.toml").write_text(sd.to_toml(case))
        >>> sd.load_case("case.toml", ["tissue.t2=80 ms"]).tissue.t2
        80000.0
    """
    paths = [Path(name) for name in ([path] if isinstance(path, str | os.PathLike) else path)]
    if len(paths) == 3:
        with noting_warnings() as messages:
            case = read_spindoctor(paths, overrides)
        for message in messages:  # They are about its cells, and so outlast `case.replace`.
            remember_warning(case.geometry, message)
        return case
    if len(paths) != 1 or paths[0].suffix.lower() == ".in":
        raise InputError(
            f"{', '.join(map(str, paths))}: name one TOML case, or else SpinDoctor's three "
            "files: cells, domain and experiment"
        )
    return read_toml(paths[0], overrides)

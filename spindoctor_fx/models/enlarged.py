"""A geometry at any scale, on one mesh."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.models.base import Assign, BlochTorrey
from spindoctor_fx.models.separated import Separated
from spindoctor_fx.models.solid import Solid
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Echo, Settings


def on_mesh(settings: Settings, coefficients: Coefficients) -> Settings:
    """Return the settings whose protocol is enlarged with the geometry."""
    if (scale := coefficients.enlargement) == 1:
        return settings
    return replace(settings, protocol=[e.scaled(scale) for e in settings.protocol])


class Enlarged(BlochTorrey):
    """Solves for `Coefficients.enlargement` with stronger gradients and `Coefficients.on_mesh`.

    Its summary and its field mesh are those of the mesh, which is not enlarged. It also halves
    the magnetization at each storage, which the models within it leave out.
    """

    def __init__(self, model: BlochTorrey, copies: int) -> None:
        self._model, self.key, self.facts = model, model.key, model.facts
        self.summary = model.summary.of_one(copies)

    @property
    def solid(self) -> Solid:
        """The finite-element model of the solid, or of the cross-section."""
        model = self._model.section if isinstance(self._model, Separated) else self._model
        assert isinstance(model, Solid)
        return model

    @property
    def length(self) -> float:
        """The length of the axis that `solid` leaves out: infinite without ends, and 0 if none."""
        if not isinstance(self._model, Separated) or self.solid.axial:
            return 0
        return self._model.height if self._model.capped else math.inf

    def solve(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        settings: Settings,
        assign: Assign,
    ) -> Iterator[Echo]:
        stronger = [encoding.scaled(coefficients.enlargement) for encoding in encodings]
        settings = on_mesh(settings, coefficients)
        mine: list[int] = []

        def assigned(costs: Floats) -> list[int]:
            mine.extend(assign(costs))
            return mine

        echoes = self._model.solve(stronger, coefficients.on_mesh, settings, assigned)
        for number, echo in enumerate(echoes):
            if (profile := encodings[mine[number]].profile).stored:
                fields = echo.fields * profile.kept(
                    settings.field_times(profile)[: len(echo.fields), None]
                )
                echo = replace(
                    echo, means=echo.means * profile.kept(profile.duration), fields=fields
                )
            yield echo

    def seconds(
        self, encodings: Sequence[Encoding], coefficients: Coefficients, settings: Settings
    ) -> tuple[float, float]:
        stronger = [encoding.scaled(coefficients.enlargement) for encoding in encodings]
        return self._model.seconds(stronger, coefficients.on_mesh, on_mesh(settings, coefficients))

    def homogenized(
        self, profiles: Sequence[Profile], coefficients: Coefficients, settings: Settings
    ) -> Iterator[Floats]:
        settings = on_mesh(settings, coefficients)
        forms = self._model.homogenized(profiles, coefficients.on_mesh, settings)
        return (coefficients.enlargement**2 * form for form in forms)

    def field_mesh(self) -> TaggedMesh | None:
        return self._model.field_mesh()

    def destroy(self) -> None:
        self._model.destroy()

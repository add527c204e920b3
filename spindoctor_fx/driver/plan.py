"""The plan of what will be solved, which `check`, the memory limit, `mesh` and the run share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

from spindoctor_fx.case.options import overrides
from spindoctor_fx.case.spec import Case, derivative_setters
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.parallel import on_root
from spindoctor_fx.core.spec import fingerprint, remembering_warnings
from spindoctor_fx.core.storage import digest
from spindoctor_fx.discretization.memory import Size
from spindoctor_fx.discretization.recipes import Recipe, generated_recipe, imported_recipe
from spindoctor_fx.discretization.resolution import demands
from spindoctor_fx.driver.axes import Axes, PointCoefficients, corner_values, values_of
from spindoctor_fx.driver.symmetry import powder_of
from spindoctor_fx.geometry.base import CellFiles, shape_of
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.imported import ImportedShape
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph
from spindoctor_fx.geometry.mesh.refine import halved
from spindoctor_fx.geometry.mesh.summary import MeshSummary, summarise
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.measurements import tasks_of
from spindoctor_fx.physics.acquisition.powder import turned
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.lookup import coefficients_of, rough_coefficients
from spindoctor_fx.physics.parameters import nearby, setters_of, with_values
from spindoctor_fx.physics.tissue import given_values

_MOST_SIGNALS = 5e7
"""The limit on a sweep's points times measurements times compartments."""


def check_signals(count: int) -> None:
    """Refuse a sweep with so many points times measurements times compartments."""
    if count > _MOST_SIGNALS:
        raise InputError(f"{count:,} signals, over all compartments, are too many; split the sweep")


class Plan:
    """A case that is checked against its geometry, with all decisions that need no solve.

    Making one is collective.

    Args:
        case: The case to simulate.
        comm: The communicator of all ranks.
        require: A function that is given each estimate of the problem's size, and may refuse it.
        axes: The properties that a sweep varies. A simulation is a sweep of one point.
        halve: Whether to halve every edge of an imported mesh before anything else.

    Attributes:
        source: A fingerprint of the geometry and of its files.
        copies: How many mirror images of the tissue the mesh holds.
        base: The coefficients of the case itself.
        setters: The parameters of the axes.
        values: Their values, by (point, axis).
        points: The coefficients at each point of the sweep.
        corners: The coefficients at the corners of the sweep's ranges.
        derivatives: The parameters by which the attenuation is differentiated.
        structure: Coefficients with every membrane open that ever is, or is differentiated by.
        recipe: How the shape is meshed; None for the analytical method.
        mesh_key: The fingerprint of that mesh.
        powder: What a mean over all orientations needs to know of the tissue.
        tasks: The distinct encodings among the measurements, and then among their references.
        answers: How the values of the tasks make those of the measurements and their references.
    """

    def __init__(
        self,
        case: Case,
        comm: MPI.Intracomm,
        require: Callable[[Size], None],
        axes: Axes = (),
        halve: bool = False,
    ) -> None:
        self.case, self.comm, self.require, self.axes = case, comm, require, axes
        self.shape, self.acquisition = shape_of(case.geometry), acquisition_of(case.protocol)
        encodings = self.acquisition.measurements
        self._mesh: TaggedMesh | None = None
        with remembering_warnings(case.geometry):
            graph, self.source, facets = on_root(comm, lambda: self._survey(halve))
        self.copies = on_root(comm, lambda: self.shape.copies)
        self.base = replace(coefficients_of(case.tissue, graph), enlargement=case.geometry.scale)
        self.setters, self.values = setters_of([a.parameter for a in axes], graph), values_of(axes)
        if axes:
            check_signals(len(self.values) * len(encodings) * len(graph.numbers))
        self.corners = [with_values(self.base, self.setters, row) for row in corner_values(axes)]
        self.points: Sequence[Coefficients] = self.corners
        if len(self.values) > 1 or len(self.corners) > 1:
            self.points = PointCoefficients(self.base, self.setters, self.values)
        self.derivatives = derivative_setters(case, self.corners)
        self.structure = nearby(
            max(reversed(self.corners), key=lambda p: len(p.open_interfaces)), self.derivatives
        )
        self.powder = on_root(
            comm, lambda: powder_of(self.shape, self._mesh, self.corners, case.solver)
        )
        self.tasks, self.answers = tasks_of(encodings, self.powder)
        self._build: Callable[[], TaggedMesh] | None = None
        self.recipe = None if case.solver.method == "analytical" else on_root(comm, self._choose)
        self.shape_key = digest(self.source, *facets) if facets else self.source
        self.mesh_key = self.recipe.fingerprint(self.shape_key) if self.recipe else self.source

    def _survey(self, halve: bool) -> tuple[CompartmentGraph, str, tuple[object, ...]]:
        """Read or place the shape. Also return what the facets of its surface depend on."""
        case, shape, facets = self.case, self.shape, tuple[object, ...]()
        scales = (axis.ends.max() for axis in self.axes if axis.parameter.quantity == "scale")
        scale = float(max(scales, default=case.geometry.scale))
        if isinstance(shape, ImportedShape):
            areas = "sta" in case.solver.models or self._may_have("relaxivity")
            if isinstance(case.geometry, CellFiles) and case.geometry.ecs != "none":
                areas |= self._may_have("permeability")
            wavenumber = max(1e-9, *(e.q_max for e in demands(case))) * scale
            fineness = Fineness(case.solver.accuracy, wavenumber, areas, not overrides(case.mesh))
            mesh, facets = shape.read(fineness), shape.recipe(fineness)
            self._mesh, graph = halved(mesh) if halve else mesh, shape.graph_of(mesh)
        else:
            assert isinstance(shape, GeneratedShape)
            sample, factor = shape.sample()
            if factor > 1:  # Placing all cells would take long, so a part is measured first.
                rough = replace(rough_coefficients(case.tissue, sample.graph), enlargement=scale)
                size = generated_recipe(case, sample, [rough], rough).size
                self.require(replace(size, nodes=factor * size.nodes, cells=factor * size.cells))
            graph = shape.graph()
        source = digest(case.geometry.kind, fingerprint(case.geometry, "file"), *shape.sources())
        return graph, source, facets

    def _may_have(self, quantity: str) -> bool:
        """Tell whether a property is ever above 0, or is differentiated by."""
        swept = [axis.ends.max() for axis in self.axes if axis.parameter.quantity == quantity]
        derived = (name.startswith(quantity) for name in self.case.output.derivatives)
        return any([*given_values(self.case.tissue, quantity), *swept, *derived])

    def _choose(self) -> Recipe:
        """Return the recipe for all ranks, and keep here the means to follow it."""
        if isinstance(self.shape, GeneratedShape):
            recipe = generated_recipe(self.case, self.shape, self.corners, self.structure)
        else:
            assert isinstance(self.shape, ImportedShape)
            assert self._mesh is not None
            recipe = imported_recipe(
                self.case, self.shape, self._mesh, self.corners, self.structure, self.comm.size
            )
        self.require(recipe.size)
        self._build = recipe.build
        return replace(recipe, build=None)

    @property
    def comoving(self) -> bool:
        """Whether the tissue runs on, so that only the co-moving frame applies."""
        return self.shape.periodic or bool(self.recipe and self.recipe.axial)

    @cached_property
    def protocol(self) -> list[Encoding]:
        """The encodings that a basis must be good for: the tasks, and at least one that decays.

        The ADC and the kurtosis are as good as a signal that has decayed.
        """
        fastest = max(point.fastest for point in self.corners)
        tasks = self.tasks if "btpde" in self.case.solver.models else []
        if any(task.b * fastest >= 1 for task in tasks):
            return tasks
        units: list[Encoding] = []
        for row in {id(row.unit): row for row in self.acquisition.measurements}.values():
            rule = self.powder.low_b_rule(row.unit, row.reference) if row.powder else None
            units += turned(row.unit, rule[0]) if rule else [row.unit]
        return [*tasks, *(Encoding(unit.profile, unit.axes / fastest**0.5) for unit in units)]

    def first_summary(self) -> MeshSummary | None:
        """Measure an imported shape in three dimensions, on rank 0; a generated one has no mesh."""
        if self._mesh is None or not isinstance(self.shape, ImportedShape):
            return None
        summary = summarise(self.shape.finished(self._mesh, 0)).of_one(self.copies)
        return summary if summary.dimension == 3 else summary.extruded(self.shape.height, False)

    def build_mesh(self) -> TaggedMesh:
        """Follow the recipe, on rank 0. This is done once, so that the mesh can then be freed."""
        build, self._build, self._mesh = self._build, None, None
        assert build is not None
        return build()

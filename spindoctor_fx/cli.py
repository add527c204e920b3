"""The `spindoctor-fx` command only calls the public API."""

import contextlib
import os
import sys
import warnings
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import typer

import spindoctor_fx as sd
from spindoctor_fx.core.errors import suggest
from spindoctor_fx.core.runtime.environment import prepare_command
from spindoctor_fx.core.runtime.libraries import require_libraries, world
from spindoctor_fx.core.runtime.termination import describe, ending_on_sigterm

app = typer.Typer(
    help="Simulate diffusion MRI signals with finite elements.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

CaseFile = Annotated[
    list[Path], typer.Argument(metavar="CASE", help="A TOML file, or SpinDoctor's three .in files.")
]
OutputFolder = Annotated[Path, typer.Option("--output", "-o", help="The folder for the results.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite earlier results.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in solver.accuracy=1e-5."),
]


@app.callback(invoke_without_command=True)
def _top(version: Annotated[bool, typer.Option("--version", help="Print it.")] = False) -> None:
    if version:
        print(f"spindoctor-fx {sd.__version__}")
        raise typer.Exit


@app.command()
def run(
    case: CaseFile,
    output: OutputFolder,
    overrides: Overrides = None,
    force: Force = False,
    verify: Annotated[bool, typer.Option("--verify", help="Estimate the error.")] = False,
) -> None:
    """Simulate a case, and write its results. An interrupted run goes on where it stopped."""
    loaded = sd.load_case(case, overrides or ())
    with _blaming(case):
        result = sd.simulate(loaded, folder=output, force=force, verify=verify, progress=True)
    print(result)
    print(f"results are in {output}", file=sys.stderr)


@app.command()
def sweep(
    case: CaseFile,
    output: OutputFolder,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES",
            help="A list or a range: diffusivity=1e-3,2e-3 or t2.ecs=20ms:80ms:4, perhaps :log. "
            "The geometry's numbers vary too: seed=1,2,3. Samples take LOW:HIGH, perhaps :log.",
        ),
    ],
    samples: Annotated[
        int | None, typer.Option(help="Draw so many points, in place of a grid.")
    ] = None,
    sampling: Annotated[str, typer.Option(help="How to draw them: sobol or random.")] = "sobol",
    seed: Annotated[int, typer.Option(help="The seed of the samples.")] = 0,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Simulate a grid or samples of tissue properties and of numbers of the geometry."""
    from spindoctor_fx.io.dataset.points import varied

    loaded, axes = sd.load_case(case, overrides or ()), {}
    for key, equals, values in (text.partition("=") for text in vary):
        if not equals or key in axes:
            raise sd.InputError(f"--vary {key}: give each key once, as in diffusivity=1e-3,2e-3")
        axes[key] = values
    with _blaming(case):
        how: dict[str, Any] = {"samples": samples, "sampling": sampling, "seed": seed}
        data = sd.sweep(loaded, axes, folder=output, force=force, progress=True, **how)
    for name in varied(data):
        taken = data[name].values
        span = f"{taken.min():g} to {taken.max():g} {data[name].attrs.get('units', '')}"
        print(f"{name}: {len(set(taken))} value(s), {span}")
    print(f"results are in {output}", file=sys.stderr)


@app.command()
def fit(
    case: Annotated[list[Path], typer.Argument(metavar="CASE", help="A case, or a saved model.")],
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A NIfTI image, or a column for each voxel.")
    ],
    output: OutputFolder,
    free: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=LOW:HIGH", help="A parameter to fit, as in scale=0.5:2."),
    ] = None,
    mask: Annotated[Path | None, typer.Option(help="An image of the voxels to fit.")] = None,
    rician_sigma: Annotated[
        str | None,
        typer.Option(metavar="SIGMA", help="Allow for a noise floor: a number, or a map."),
    ] = None,
    powder: Annotated[
        bool, typer.Option("--powder", help="Fit the mean of each shell, for any orientation.")
    ] = False,
    overrides: Overrides = None,
    force: Force = False,
) -> None:
    """Fit parameters to measured signals. An interrupted fit goes on where it stopped."""
    from spindoctor_fx.fitting import command, files
    from spindoctor_fx.fitting.data import read_data

    ranges, protocol = command.ranges_of(free or ()), None
    if len(case) == 1 and command.is_model(case[0]):
        model, b = command.saved_model(case[0], ranges, overrides, powder)
        voxels = read_data(data, b, mask, rician_sigma)
    else:
        measured = loaded = sd.load_case(case, overrides or ())
        if powder:
            with _blaming(case):
                measured, loaded = command.powder_cases(loaded)
            protocol = measured.protocol
        voxels = read_data(data, command.table_of(measured).b, mask, rician_sigma)
        with _blaming(case):
            model = command.kept_model(
                loaded, ranges, output, force, lambda: sd.build_model(loaded, ranges, progress=True)
            )
    found = sd.fit(
        model, voxels, protocol=protocol, powder=powder, folder=output, force=force, progress=True
    )
    if (comm := world()) is None or comm.rank == 0:
        sd.plot.fit(found, output / files.FIGURE)
    print(command.summary(found))
    print(f"results are in {output}", file=sys.stderr)


@app.command()
def check(case: CaseFile, overrides: Overrides = None) -> None:
    """Validate a case, and print what was understood, with units."""
    loaded = sd.load_case(case, overrides or ())
    with _blaming(case):
        print(sd.describe(loaded))


@app.command()
def mesh(
    case: CaseFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .msh, .vtu or .xdmf file.")],
    overrides: Overrides = None,
) -> None:
    """Write the tetrahedral mesh of a case."""
    loaded = sd.load_case(case, overrides or ())
    with _blaming(case):
        sd.write_mesh(loaded, output)
    print(f"the mesh is in {output}", file=sys.stderr)


@app.command()
def init(example: Annotated[str, typer.Argument(help="Which one.")] = "cylinder") -> None:
    """Print a commented case to start from."""
    files = (resources.files("spindoctor_fx") / "examples").iterdir()
    examples = {file.name.removesuffix(".toml"): file for file in sorted(files, key=str)}
    if example not in examples:
        raise sd.InputError(f"there is no example {example!r}; {suggest(example, examples)}")
    print(examples[example].read_text(encoding="utf-8"), end="")


@app.command()
def convert(case: CaseFile, overrides: Overrides = None) -> None:
    """Print SpinDoctor's three files as one TOML case."""
    print(sd.to_toml(sd.load_case(case, overrides or ())), end="")


@app.command()
def plot(
    source: Annotated[
        list[Path], typer.Argument(metavar="OUT|CASE", help="An output folder, or a case.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The folder for the figures; or else OUT.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Draw a finished run or sweep, or the geometry of a case, and write an HTML report."""
    from spindoctor_fx.result import load_output

    first, case = source[0], None
    is_case = first.suffix.lower() in (".toml", ".in") and not first.is_dir()
    if len(source) > 1 or is_case:
        case = sd.load_case(source, overrides or ())
        if output is None:
            raise sd.InputError(f"{first} is a case; name a folder for its figures with -o")
    elif overrides:
        raise sd.InputError(f"--set cannot change the finished run in {first}; name a case")
    drawn, comm = case or load_output(first), world()
    if comm is None or comm.rank == 0:
        with _blaming(source):
            page = sd.plot.report(drawn, output or (first if first.is_dir() else first.parent))
        print(f"the report is {page}", file=sys.stderr)


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="OUT", help="An output folder.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="A .nii or .nii.gz file.")],
    snr: Annotated[float | None, typer.Option(help="Add Rician noise; the ratio at b = 0.")] = None,
    seed: Annotated[int, typer.Option(help="Of the noise.")] = 0,
    voxels: Annotated[int, typer.Option(help="Copies, each with its own noise.")] = 1,
) -> None:
    """Write the signals as a NIfTI image, with bval and bvec; of a sweep, the true values too."""
    from spindoctor_fx.result import load_output

    sd.export_nifti(load_output(folder), output, snr=snr, seed=seed, voxels=voxels)
    print(f"the image is {output}", file=sys.stderr)


def _blaming(case: list[Path]) -> contextlib.AbstractContextManager[None]:
    from spindoctor_fx.io.casefile import located_in

    return located_in(case[0], keyed_only=True)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr, flush=True)


def main() -> None:
    """Exit with 0 when done, 2 on bad input, and 1 on anything else."""
    prepare_command()
    warnings.filterwarnings("ignore", "suspicious MPI")  # We explain it ourselves, once.
    warnings.showwarning = _show_warning
    with contextlib.ExitStack() as stack:
        stack.enter_context(ending_on_sigterm())
        try:
            with _on_all_ranks(stack):
                status = _dispatch()
        except (Exception, KeyboardInterrupt) as error:
            print(f"error: {describe(error)}", file=sys.stderr, flush=True)
            status = 2 if isinstance(error, sd.InputError) else 1
    sys.exit(status)


def _on_all_ranks(stack: contextlib.ExitStack) -> contextlib.AbstractContextManager[None]:
    """Silence all ranks but the first until `stack` closes, and let them fail together."""
    if (comm := world()) is None:
        return contextlib.nullcontext()
    from spindoctor_fx.core.runtime.launcher import unconnected

    if comm.rank > 0 or unconnected()[1] > 0:
        nowhere = stack.enter_context(Path(os.devnull).open("w"))  # noqa: SIM115
        stack.enter_context(contextlib.redirect_stdout(nowhere))
        stack.enter_context(contextlib.redirect_stderr(nowhere))
    if comm.size == 1:
        return contextlib.nullcontext()
    from spindoctor_fx.core.parallel import failing_together

    return failing_together(comm)


def _dispatch() -> int:
    try:
        app(prog_name="spindoctor-fx")
    except SystemExit as stop:
        if stop.code == 130:  # Typer's word for an interrupt, which may be on this rank alone.
            raise KeyboardInterrupt from None
        return int(stop.code or 0)
    except ImportError:
        require_libraries()
        raise
    return 0

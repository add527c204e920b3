"""Run the `spindoctor-fx` command as `python -m spindoctor_fx`."""

from spindoctor_fx.cli import main

main()

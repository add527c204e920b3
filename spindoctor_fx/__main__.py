"""`python -m spindoctor_fx` is the `spindoctor-fx` command."""

from spindoctor_fx.cli import main

main()

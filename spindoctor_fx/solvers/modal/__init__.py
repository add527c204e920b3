"""The matrix formalism: each measurement is a small dense problem in a basis made once."""

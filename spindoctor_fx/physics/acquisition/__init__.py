"""This package turns sequences, protocols and scanners' files into gradient encodings."""

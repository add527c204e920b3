"""This package alone reads the text that people, editors and spreadsheets write."""

from spindoctor_fx.core.textfile.decoding import decode, read_bytes, read_text
from spindoctor_fx.core.textfile.table import Table, read_table

__all__ = ["Table", "decode", "read_bytes", "read_table", "read_text"]

"""The equations that give signals and ADCs, behind one protocol."""

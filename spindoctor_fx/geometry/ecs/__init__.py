"""Put extra-cellular space around cells that were read from files."""

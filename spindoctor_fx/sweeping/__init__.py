"""One geometry and protocol, for a grid of tissue properties."""

"""Methods that take the semi-discrete equations from time 0 to the echo."""

"""Tagged simplex meshes as plain arrays: reading, checking, measuring and storing them."""

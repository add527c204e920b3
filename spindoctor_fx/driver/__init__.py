"""Planning, refining, scheduling and caching the solves of a run."""

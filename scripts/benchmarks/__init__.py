"""chitorch against its peers, and against itself. `scripts/benchmark` runs it."""

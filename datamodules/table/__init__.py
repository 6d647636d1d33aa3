"""Reading users' own tables."""

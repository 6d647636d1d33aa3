"""NESDE."""

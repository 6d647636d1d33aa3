"""The papers' comparators."""

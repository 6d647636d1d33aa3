"""Limit order books."""

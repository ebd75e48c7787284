"""Worlds with a known effect, and repeated experiments in them."""

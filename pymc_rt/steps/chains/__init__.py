"""Runs chains until they converge: a method's own in threads, or any model's through `pm.sample`."""

"""Labelled structures: reading them, and turning them into graphs and batches."""

"""The model file: making it, and opening it."""

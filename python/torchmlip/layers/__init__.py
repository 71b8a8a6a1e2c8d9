"""Layers that the architectures share. All are built in float64 and cast afterwards."""

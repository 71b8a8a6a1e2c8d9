"""One reader for each format. Each yields structures with their labels in `info` and `arrays`."""

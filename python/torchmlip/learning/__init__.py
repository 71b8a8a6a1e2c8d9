"""Active learning: `mlip select`, `mlip label`, and `mlip learn`, which repeats them."""

"""`mlip check`: whether a model is fit for dynamics on a structure."""

"""Reading the models of other codes."""

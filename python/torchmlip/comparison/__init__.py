"""`mlip compare`: a trajectory beside a reference. docs/compare.md gives the definitions."""

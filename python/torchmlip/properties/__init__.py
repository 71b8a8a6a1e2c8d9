"""`mlip properties`: the standard properties of a crystal or a molecule, from any calculator."""

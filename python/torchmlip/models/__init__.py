"""The architectures, and what turns any of them into a potential."""

"""Writing the plan that the engine runs. docs/plan.md describes it."""

"""From a fitted model to a scenario that the ensemble engine can run."""

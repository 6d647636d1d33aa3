"""The neural SDE with deterministic inference, and its alternatives."""

"""NJ-ODE, PD-NJ-ODE and their variants."""

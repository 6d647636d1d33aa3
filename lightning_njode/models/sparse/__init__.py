"""PD-NJ-ODE for many channels, of which a row measures few."""

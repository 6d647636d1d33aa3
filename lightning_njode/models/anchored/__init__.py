"""PD-NJ-ODE for tables: it forecasts the change from the last value, in each series' own unit."""

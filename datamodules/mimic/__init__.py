"""Heparin and vancomycin dosing from MIMIC-IV."""

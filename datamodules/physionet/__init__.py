"""PhysioNet/CinC Challenge 2012 (Silva et al.): records of two days in intensive care."""

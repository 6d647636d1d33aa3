"""From the calibrated change to a forecast.

`damped_trend.py` and `cold_start.py` take over for series that are older or younger than the components know.
`feedback.py` corrects the result by the series' latest errors. `distribution.py` gives it the data's units, and
`layout.py` the batch's shape. `description.py` says what a fit chose.
"""

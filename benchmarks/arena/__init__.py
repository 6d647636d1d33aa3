"""Default forecasts of real tables, beside boosted trees and ridge regression."""

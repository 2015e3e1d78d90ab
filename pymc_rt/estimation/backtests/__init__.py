"""Tests the estimates and the forecasts on the user's own past data."""

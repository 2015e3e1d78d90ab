"""Serial intervals, delays and the diseases' published values."""

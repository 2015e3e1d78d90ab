"""From reported counts to an answer: reporting faults, estimates, forecasts and regions."""

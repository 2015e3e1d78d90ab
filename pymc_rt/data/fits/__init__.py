"""The records of a fit: what the user asked for, the prepared inputs, and the posterior."""

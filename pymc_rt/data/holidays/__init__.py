"""Which days are holidays, and how the cases that they hold back come in."""

"""The step methods: thin PyMC adapters that read a model's structure, hold tuning state and call a kernel."""

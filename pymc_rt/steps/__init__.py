"""The step methods: thin PyMC adapters that read a model's structure, hold tuning state and call a kernel."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, ["diagnostics"])[0]

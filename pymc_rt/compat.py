"""What differs between the PyMC 5 and PyMC 6 lines, with their PyTensor and ArviZ."""

from pytensor.tensor import subtensor

# PyTensor 2 has a separate operation for indexing with one vector.
ARRAY_INDEXING = (
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),
)

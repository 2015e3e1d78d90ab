"""Read counts, triangles, neighbour pairs and serial-interval weights from the files people have."""

from pymc_rt.reading.counts import read_counts
from pymc_rt.reading.side_files import read_pairs, read_weights
from pymc_rt.reading.triangle import read_triangle

__all__ = ["read_counts", "read_pairs", "read_triangle", "read_weights"]

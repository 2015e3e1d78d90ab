"""Read counts, triangles, neighbour pairs and serial-interval weights from the files people have."""

from pymc_rt.reading.series.read_counts import read_counts
from pymc_rt.reading.series.read_triangle import read_triangle
from pymc_rt.reading.side_files import read_pairs, read_weights

__all__ = ["read_counts", "read_pairs", "read_triangle", "read_weights"]

"""Read counts, triangles, levels and the files that go with them. `counts` and `triangle` are the way in."""

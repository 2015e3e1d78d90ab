"""The last stage: from those rows to counts, levels, triangles and covariates by date."""

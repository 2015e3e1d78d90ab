"""Self-contained HTML reports."""

from pymc_rt.report.pages import estimate_page, regions_page

__all__ = ["estimate_page", "regions_page"]

"""What the site has beyond the plain pages: the README as its home, a reference, and typeset mathematics."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import pymc_rt

README = Path(__file__).parents[2] / "README.md"
OF_A_RESULT = ["summary", "latest", "forecast", "peak", "hub_table", "report", "save"]
# The other attributes of these classes are not public.
MEMBERS = {
    "Delay": ["gamma", "lognormal", "incubation", "convolve"],
    "SerialInterval": ["gamma", "of", "infectiousness"],
    "Estimate": [*OF_A_RESULT, "effects", "forecast_draws", "probability_ended", "plot"],
    "Backtest": ["scores", "plot", "report"],
    "RegionalEstimates": [*OF_A_RESULT, "plot"],
    "diagnostics": [
        "log_density_gap",
        "distance_to_map",
        "mean_absolute_autocorrelation",
        "gelman_rubin",
        "with_log_likelihood",
    ],
}
PREAMBLE = "The examples assume `import pymc_rt as rt`, with PyMC, NumPy and pandas as `pm`, `np` and `pd`."


def on_files(files: Files, config: dict) -> Files:
    home = README.read_text(encoding="utf-8").replace("](docs/", "](")
    names = sorted(pymc_rt.__all__, key=str.casefold)
    entries = [
        f"::: pymc_rt.{name}\n    options:\n      members: {MEMBERS.get(name, 'false')}" for name in names
    ]
    files.append(File.generated(config, "index.md", content=home))
    files.append(
        File.generated(config, "reference.md", content="\n\n".join(["# Reference", PREAMBLE, *entries]))
    )
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """The examples are in the repository, not on the site."""
    return re.sub(r"\[([^]]+)\]\(\.\./examples/[^)]+\)", r"\1", markdown)


def on_page_content(page_html: str, **_: object) -> str:
    """MathML, which browsers draw themselves, so that the site needs no network."""

    def typeset(match: re.Match[str]) -> str:
        display = "block" if match[1] == "div" else "inline"
        formula = convert(html.unescape(match[2]), display=display)
        return f'<{match[1]} style="overflow-x: auto">{formula}</{match[1]}>'

    return re.sub(
        r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', typeset, page_html, flags=re.DOTALL
    )

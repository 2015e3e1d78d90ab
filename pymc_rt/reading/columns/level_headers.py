"""What the header of a level's column says: a flow or a load, a logarithm, and which pathogen."""

import re

import numpy as np

from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.vocabulary import Words, fold, only_uses, words_of

CYCLES = Words("ct cq")
_FLOW = Words("flow* inflow debit durchfluss* zufluss* caudal portata debiet vazao")
_QUANTITY = Words(
    """conc* konz* rna arn dna copies copy copias copie *kopien gc cp gene* load* charge carga carica *last
    *fracht vracht vir* vl titer titre"""
)
_ADJUSTED = Words(
    "*norm *normali* *normiert* genorm* *adj *adjusted *correct* corrig* *korrigiert* *weighted"
)
_CONDITIONS = Words(
    """samples specimens measurements proben echantillons muestras campioni metingen sites plants
    pop population served einwohner* temp temperatur* ph rain rainfall precipitation"""
)
_COUNTED = Words("count total taken collected tested reporting water")
_LOGARITHM = Words("log logs loge ln lg logarit* 対数 对数")
_JOINED_LOGARITHM = re.compile(r"(?:log|ln|lg)(.+)|(.+?)(?:log|ln)")
_BEGINS_ALIKE = Words("logan* logro* logem* login* logis* logg[ei]* lga lgas lgh lgd")
_OF_A_LOGARITHM = Words("val value* level* mean avg median ratio rate signal pmmov n")
# The natural logarithm of a large city's daily load is under this.
_LARGEST_LOGARITHM = 45
_PATHOGENS = {
    "covid": Words("covid* sars* cov ncov corona* sc"),
    "influenza": Words("flu flu[ab] influenza* inf[ab] i[ab]v grippe gripe"),
    "rsv": Words("rsv* vrs"),
    "mpox": Words("mpox mpxv monkeypox"),
    "norovirus": Words("noro*"),
    "measles": Words("measles masern rougeole sarampion"),
    "polio": Words("polio*"),
    "pmmov": Words("pmmov"),
}
_GENE_OR_TYPE = re.compile(r"(?<![a-z])(n[123]|h\d)(?!\d)|(?:flu|influenza|rsv)[ _-]?([ab])(?![a-z])")


def is_load(header: str) -> bool:
    """Whether a header that mentions the flow is of a level that has been multiplied by it."""
    return header in _FLOW and (header in _QUANTITY or header in _ADJUSTED or bool(targets(header)))


def is_flow(header: str) -> bool:
    return header in _FLOW and not is_load(header)


def describes_sampling(header: str) -> bool:
    """Whether a header is of the number of samples, the population served, the weather or the like."""
    return header in _CONDITIONS and only_uses(header, _CONDITIONS, _COUNTED, words.FILLER)


def says_logarithm(header: str) -> bool:
    """Whether "log" is a word of the header, or is joined to a quantity, as in "logconc"."""
    joined = filter(None, map(_JOINED_LOGARITHM.fullmatch, words_of(header)))
    rests = [each[1] or each[2] for each in joined if not each[0].startswith("virolog")]
    return header in _LOGARITHM or any(
        rest in _QUANTITY or rest in _OF_A_LOGARITHM or targets(rest) for rest in rests
    )


def may_be_logarithms(header: str, values: np.ndarray) -> bool:
    """Whether some word begins as "log" does, and the values are as small as logarithms."""
    begins = any(re.match("log|ln|lg", word) and word not in _BEGINS_ALIKE for word in words_of(header))
    return (begins or says_logarithm(header)) and not (values > _LARGEST_LOGARITHM).any()


def targets(header: str) -> set[str]:
    """The pathogens that a header names, with their genes or types."""
    found = {name for name, spellings in _PATHOGENS.items() if header in spellings}
    found |= {gene or kind for gene, kind in _GENE_OR_TYPE.findall(fold(header))}
    return found | {"covid"} if found & {"n1", "n2", "n3"} else found


def says_percent(header: str) -> bool:
    return "%" in header or bool(
        re.search(r"per ?cent(?!ile)|\bpct\b|pourcent|prozent|porcent", header.casefold().replace("_", " "))
    )

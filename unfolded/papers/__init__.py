"""Each paper's figures, claims and closed forms."""

from unfolded.papers import he2012, lalos2010, neves2012, zhang2009, zhang2012

PAPERS = {
    module.PAPER.key: module.PAPER
    for module in (he2012, zhang2012, neves2012, zhang2009, lalos2010)
}

"""Detectors: each is given a channel and its error, and gives symbols. One file for each method."""

from unfolded.detectors.detnet import DetNet
from unfolded.detectors.ep import Ep
from unfolded.detectors.k_best import KBest
from unfolded.detectors.linear import Linear
from unfolded.detectors.ml import MaximumLikelihood
from unfolded.detectors.mmnet import MmNet
from unfolded.detectors.oamp import Oamp
from unfolded.unfolding.detector import Detector

DETECTORS: dict[str, type[Detector]] = {
    kind.name: kind for kind in (Linear, Ep, MaximumLikelihood, KBest, Oamp, MmNet, DetNet)
}

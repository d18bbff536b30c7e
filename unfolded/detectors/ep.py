"""Detection by expectation propagation (EP)."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from unfolded.detectors.cancellation import (
    Cancellation,
    Cancelled,
    SoftSymbols,
    ToneChannel,
    soft_symbols,
)
from unfolded.detectors.propagation import Sites
from unfolded.detectors.site_network import Corrected, SiteNetwork
from unfolded.dsp.tensors import power
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.mimo_operator import MimoOperator
from unfolded.links.operator import Operator
from unfolded.unfolding.detector import Detector
from unfolded.unfolding.rounds import RoundsOptions
from unfolded.unfolding.states import Csi, SymbolEstimate
from unfolded.unfolding.values import Layer, Network, Value


class EpOptions(RoundsOptions):
    """`form=real` treats the real and the imaginary part of each user's symbol as two unknowns.

    That takes longer, and is the default for QAM from more users than half the antennas.
    """

    form: Literal["complex", "real"] | None = None


@dataclass(frozen=True, kw_only=True)
class _OverTones(SymbolEstimate):
    detected: Cancelled


@dataclass(frozen=True, kw_only=True)
class _OverUsers(SymbolEstimate):
    gram: Tensor
    matched: Tensor
    sites: Sites
    unbiased: Tensor  # (B, U, N), or (B, 2U, N) in the real form
    error: Tensor
    corrected: Corrected | None  # by the trained network


class Ep(Detector, Cancellation):
    """Expectation propagation cancels soft decisions on the other symbols, and filters again.

    Where users share a tone, it filters over them jointly.

    Paper: Céspedes, Olmos, Sánchez-Fernández and Perez-Cruz, IEEE Trans. Commun. 62(8), 2014, for
    `form=real`.
    """

    name = "ep"
    default_iterations = 8
    Options = EpOptions
    options: EpOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.softness = Value(1.0, layers="steps")
        self.step_size = Value(0.8, kind="fraction", layers="steps")
        self.real_step_size = Value(0.07, kind="fraction", layers="steps")
        self.damping = Value(1.0, layers="steps")
        self.channel_uncertainty = Value(1.0)
        self.leakage = Value(1.0)
        self.echo_removal = Value(1.0, size=2, layers="steps")
        self.network = Network(11, 16, 4)
        self.site_network = SiteNetwork()

    def check(self, link: Link) -> None:
        super().check(link)
        if self.options.form == "real" and not _splits_into_axes(link):
            raise InputError("detector=ep with form=real needs users that share tones, and QAM")

    def _is_real(self, link: Any) -> bool:
        if self.options.form is None:
            return _splits_into_axes(link) and 2 * link.users > link.antenna_count
        return self.options.form == "real"

    def learnables_on(self, link: Link | None) -> list[str]:
        real = ["real_step_size", "site_network"]
        if link is not None and link.operator.has_users:
            return ["confidence", "softness", *(real if self._is_real(link) else ["step_size"])]
        return [x for x in self.learnables if link is None or x not in ("step_size", *real)]

    def start(self, operator: Any, csi: Csi, layer: Layer) -> SymbolEstimate:
        if not operator.has_users:
            sent = soft_symbols(operator, *operator.no_symbols())
            return self._over_tones(operator, csi, sent, None, layer)
        gram, matched = _user_system(operator, csi)
        if self._is_real(operator.link):
            gram = torch.cat([_parts(gram), _parts(gram * 1j)], 2)
            matched = _parts(matched)
        return self._over_users(operator, gram, matched, Sites.unknown(matched), None, layer)

    def step(self, operator: Any, csi: Csi, state: Any, layer: Layer) -> SymbolEstimate:
        if not operator.has_users:
            sent = self.decide(operator, state.detected, layer)
            new = self._over_tones(operator, csi, sent, state.detected.onsager, layer)
            return replace(new, converged=new.detected.has_settled(state.detected))
        symbols, variance, memory = state.unbiased, state.error, None
        step = (self.step_size if symbols.is_complex() else self.real_step_size)(layer)[..., None]
        if state.corrected:
            symbols, variance, odds, memory = vars(state.corrected).values()
            step = step * odds / (1 - step + step * odds)
        posterior = _posterior(operator, symbols, variance * self.softness(layer)[..., None])
        move = state.sites.moved if symbols.is_complex() else state.sites.moved_in_precision
        sites = move(state.unbiased, state.error, *posterior, step)
        return self._over_users(operator, state.gram, state.matched, sites, memory, layer)

    def _over_tones(
        self,
        operator: Operator[Any],
        csi: Csi,
        sent: SoftSymbols,
        onsager: Tensor | None,
        layer: Layer,
    ) -> _OverTones:
        error = csi.variance * self.channel_uncertainty(layer)[..., None, None, None]
        residual = operator.received - operator.basis.apply(csi.response, sent.grid)
        channel = ToneChannel(csi.response, power(csi.response), error, residual)
        found = self.cancel(operator, sent, channel, onsager, layer)
        return _OverTones(symbols=found.symbols, variance=found.variance, detected=found)

    def _over_users(
        self,
        operator: MimoOperator,
        gram: Tensor,
        matched: Tensor,
        sites: Sites,
        memory: Tensor | None,
        layer: Layer,
    ) -> _OverUsers:
        filtered, corrected = sites.filtered(gram, matched), None
        unbiased, error, _ = filtered
        carried: dict[str, Any] = {
            "gram": gram,
            "matched": matched,
            "unbiased": unbiased,
            "error": error,
        }
        if self.site_network.is_unfolded and not unbiased.is_complex():
            spacing = (6 / (len(operator.link.constellation.points) - 1)) ** 0.5
            given = (gram, matched), sites, filtered, _posterior(operator, unbiased, error)
            corrected = self.site_network(*given, spacing, memory, layer)
            unbiased, error = corrected.symbols, corrected.variance
        symbols, variance, llr = unbiased.flatten(1), error.flatten(1), None
        if not symbols.is_complex():
            symbols, variances = torch.complex(*symbols.chunk(2, 1)), variance.chunk(2, 1)
            # Even bits lie on the real axis, and odd bits on the imaginary one.
            by_axis = torch.stack(variances, -1).repeat(
                1, 1, operator.link.constellation.bits_per_symbol // 2
            )
            variance = by_axis.mean(-1)
            llr = operator.link.constellation.llr(symbols, torch.ones_like(variance)) / by_axis
            if (priors := _priors_like(unbiased, operator.bit_priors)) is not None:
                on_both = torch.complex(unbiased, unbiased)
                axes = operator.link.constellation.extrinsic(on_both, error, priors)[..., ::2]
                llr = torch.stack(axes.flatten(1, 2).chunk(2, 1), -1).flatten(2)
        carried |= {"sites": sites, "corrected": corrected}
        return _OverUsers(symbols=symbols, variance=variance, llr=llr, **carried)


def _splits_into_axes(link: Link) -> bool:
    return link.operator.has_users and (link.modulation == "qpsk" or "qam" in link.modulation)


def _posterior(operator: MimoOperator, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance on the constellation, of complex symbols or of their real parts."""
    points, priors = operator.link.constellation, _priors_like(symbols, operator.bit_priors)
    if symbols.is_complex():
        return points.posterior_given(symbols, variance, priors)
    # A point with this value on both axes has twice its variance, as complex noise does.
    mean, spread = points.posterior_given(torch.complex(symbols, symbols), variance, priors)
    return mean.real, spread


def _user_system(operator: MimoOperator, csi: Csi) -> tuple[Tensor, Tensor]:
    """The normal equations of each tone, for symbols of unit power."""
    without_pilots = operator.received - operator.basis.apply(csi.response, operator.pilots)
    gram, matched = operator.user_system(csi.response, without_pilots, csi.noise)
    amplitudes = operator.amplitudes.expand(operator.link.symbol_count).view(matched.shape[1:])
    return gram * (amplitudes * amplitudes[:, None]), matched * amplitudes


def _priors_like(symbols: Tensor, priors: Tensor | None) -> Tensor | None:
    """The bits' priors for each of `symbols`. A real part has those of its axis on both axes."""
    if priors is None:
        return None
    if not symbols.is_complex():
        priors = torch.cat([priors[..., ::2], priors[..., 1::2]], 1).repeat_interleave(2, -1)
    return priors.unflatten(1, symbols.shape[1:])


def _parts(values: Tensor) -> Tensor:
    """The real parts along axis 1, followed by the imaginary ones."""
    return torch.cat([values.real, values.imag], 1)

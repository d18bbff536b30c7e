"""Sionna's 5G LDPC code over multi_relay: block error rates of classical vi and trained soft."""

import argparse

import torch
from matplotlib.figure import Figure
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import unfolded

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("output", help="the plot, a .png or .pdf file")
parser.add_argument("--blocks", type=int, default=4000)
arguments = parser.parse_args()

link = unfolded.make_link("multi_relay")
receivers = {
    "vi": unfolded.make_receiver("vi"),
    "soft, trained": unfolded.make_receiver("soft", weights="pretrained", link=link),
}
encoder = LDPC5GEncoder(k=128, n=256, num_bits_per_symbol=2)  # one codeword a block
decoder = LDPC5GDecoder(encoder, num_iter=20)
levels = range(8, 25, 4)
failures = {name: [0] * len(levels) for name in receivers}
generator = torch.Generator().manual_seed(0)

for step, done in enumerate(range(0, arguments.blocks, link.batch_size)):
    blocks = min(link.batch_size, arguments.blocks - done)
    message = torch.randint(2, (blocks, 128), generator=generator).float()
    for index, snr_db in enumerate(levels):
        observation, _ = link.draw(blocks, snr_db, step=step, bits=encoder(message))
        for name, receiver in receivers.items():
            with torch.no_grad():
                # Both libraries take an LLR as log P(1) - log P(0).
                decoded = decoder(receiver(observation)[-1].llr.flatten(1))
            failures[name][index] += int((decoded != message).any(1).sum())

figure = Figure(figsize=(4.8, 3.4), layout="constrained")
axes = figure.add_subplot(xlabel="SNR (dB)", ylabel="Block error rate", yscale="log")
for name, counts in failures.items():
    rates = [count / arguments.blocks for count in counts]
    print(name, {f"{snr_db} dB": rate for snr_db, rate in zip(levels, rates, strict=True)})
    axes.plot(levels, [rate or torch.nan for rate in rates], "o-", label=name)
axes.grid(True, which="both", linewidth=0.3)
axes.legend()
figure.savefig(arguments.output, dpi=160)

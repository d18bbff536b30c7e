"""How far the LLRs can be trusted: the error rate that they predict, against the one observed."""

import argparse

import torch

import unfolded

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--blocks", type=int, default=4000)
blocks = parser.parse_args().blocks

link = unfolded.make_link("multi_relay")
print("| Receiver | SNR | Predicted BER | Observed BER | Best LLR scale | Bits a bit |")
print("| --- " * 6 + "|")
for name, weights in (("vi", None), ("vi", "pretrained"), ("soft", "pretrained")):
    receiver = unfolded.make_receiver(name, weights=weights, link=link)
    for snr_db in (10, 20, 30):
        observation, truth = link.draw(blocks, snr_db)
        with torch.no_grad():
            llr = receiver(observation)[-1].llr
        against = torch.where(truth.bits, -llr, llr)  # positive where the decision is wrong
        scales = torch.logspace(-2, 1, 151)
        entropy = torch.stack([torch.nn.functional.softplus(against * s).mean() for s in scales])
        information = 1 - torch.nn.functional.softplus(against).mean() / 0.693147
        print(
            f"| {name}{', trained' if weights else ''} | {snr_db} dB "
            f"| {torch.sigmoid(-llr.abs()).mean():.4f} | {(against > 0).float().mean():.4f} "
            f"| {scales[entropy.argmin()]:.2f} | {information:.3f} |"
        )

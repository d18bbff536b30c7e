import subprocess
import sys

import pytest

from tests.support import NO_WANDB
from unfolded import __version__, read_results

MISTAKES = {
    "evalute": "Did you mean 'evaluate'",
    "evaluate link=multirelay": "Did you mean 'multi_relay'",
    "evaluate receiver=tikonov": "Did you mean 'tikhonov'",
    "evaluate link.pilot=8": "Did you mean 'link.pilots'",
    "evaluate +link.pilot=8": "Did you mean 'link.pilots'",
    "evaluate link=sfbc_relay receiver=td_mmse link.xi=1": "link.xi",
    "evaluate block=8": "Did you mean 'blocks'",
    "evaluate blocks=0": "blocks=0",
    "evaluate blocks=1.5": "blocks=1.5",
    "evaluate blocks": "expected key=value",
    "evaluate seed=-1": "seed=-1",
    "evaluate snr_db=[nan]": "snr_db=nan",
    "evaluate snr_db=[]": "snr_db",
    "evaluate snr_db=[10,": "cannot read",
    "evaluate snr_db=10,20": "--multirun",
    "evaluate snr_db=1000": "snr_db=1000",
    "evaluate link.pilots=many": "link.pilots='many'",
    "evaluate link.subcarriers=1000000000": "link.subcarriers",
    "evaluate link.modulation=32qam": "link.modulation",
    "evaluate link.profile=missing.csv": "missing.csv: no such file",
    "evaluate link.pilots=${nothing}": "nothing",
    "evaluate precision=half": "precision='half'",
    "evaluate device=cuda:99": "device=cuda:99",
    "evaluate link=sfbc_relay receiver=vi": "receiver=vi serves link=multi_relay",
    "evaluate receiver=ls receiver.iterations=3": "does not iterate",
    "evaluate receiver=no_such.Module": "cannot import",
    "evaluate receiver=pathlib.Path": "not a subclass",
    "evaluate weights=missing.pt": "missing.pt: no such file",
    "evaluate stop.width=0": "stop.width",
    "evaluate wandb.mode=loud": "wandb.mode",
    "evaluate --fast": "--fast",
    "evaluate --config-dir nowhere": "no such folder",
    "evaluate --multirun link.pilots=16,24": "link.pilots=24",
    "train receiver=genie": "nothing to learn",
    "train trainer.learn=[sofness]": "Did you mean 'softness'",
    "train trainer.max_step=1": "Did you mean 'trainer.max_steps'",
    "train trainer.blocks=60000": "trainer.blocks=60000",
    "train trainer.snr_db=[30,0]": "trainer.snr_db",
    "train experiment=multi_relay_sof": "Did you mean 'multi_relay_soft'",
    "compare": "needs the folders",
    "compare nowhere": "nowhere: no such folder",
    "reproduce paper=he2013": "Did you mean 'he2012'",
    "reproduce effort=some": "effort='some'",
    "simulate output=blocks.txt": ".npz or .mat",
    "simulate blocks=100000000": "limit",
    "detect": "needs input=",
    "benchmark cases=[lmmse]": "Did you mean",
    "list nothing": "unknown link or receiver",
}


@pytest.mark.parametrize("command", MISTAKES)
def test_a_mistake_gets_status_2_one_short_line_and_no_folder(cli, tmp_path, command):
    printed = cli(*command.split(), status=2)
    assert MISTAKES[command] in printed and printed.count("\n") == 1 and len(printed) < 400
    assert not list(tmp_path.iterdir())


def test_help_version_and_list(cli):
    assert "reproduce" in cli("--help") and cli("--version") == f"unfolded {__version__}\n"
    assert "hybrid_refined" in cli("list") and "link.xi" in cli("list", "multi_relay")
    assert "max_steps: 300" in cli("train", "--help")


def test_only_training_imports_lightning(tmp_path):
    script = """
import sys
from unfolded.cli.main import main
assert main(["--help"]) == 0 and "torch" not in sys.modules
assert main(["list"]) == 0
assert main(["train", "trainer.learn=[nothing]"]) == 2
assert main(["evaluate", "snr_db=10", "blocks=2", "weights=pretrained"]) == 0
assert not [name for name in sys.modules if name.startswith(("lightning", "pytorch_lightning"))]
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_yaml_and_paths_with_spaces_and_accents(cli, tmp_path, encoding):
    folder = tmp_path / "mes réglages (2)"
    (folder / "experiment").mkdir(parents=True)
    (folder / "canal é.csv").write_text("delay_ns,power_db\n0,0\n2000,-3\n")
    text = "# @package _global_\r\n# réglé\r\ndefaults:\r\n  - override /receiver: tikhonov\r\n"
    text += "blocks: 3\r\nlink:\r\n  pilots: 32\r\n"
    (folder / "experiment/mine.yaml").write_bytes(text.encode(encoding))
    out = folder / "résultats, [1] ${x}"
    cli(
        "evaluate",
        "--config-dir",
        folder,
        "experiment=mine",
        f"link.profile={folder}/canal é.csv",
        "snr_db=5",
        f"out={out}",
        NO_WANDB,
    )
    row = read_results(out / "results.csv")[0]
    assert (row.receiver, row.blocks) == ("tikhonov", 3) and "link.pilots=32" in row.settings
    assert "tikhonov" in cli("compare", out)


def test_broken_yaml_is_refused_by_file(cli, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("blocks: [3\n")
    assert "mine.yaml: not valid YAML" in cli("evaluate", "--config-dir", ".", status=2)

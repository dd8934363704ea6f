import re

from pnpd_torch.cli import main


def test_the_demo_restores_and_takes_a_free_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pnpd-demo.png").write_text("mine")
    assert main(["demo"]) == 0
    before, after = re.findall(r"PSNR (\S+) dB, SSIM (\S+)", capsys.readouterr().out)
    assert float(after[0]) > float(before[0]) + 4
    assert float(after[1]) > float(before[1])
    assert 0 < (tmp_path / "pnpd-demo-2.png").stat().st_size < 500_000
    assert main(["demo", "-o", "pnpd-demo.png"]) == 1
    assert (tmp_path / "pnpd-demo.png").read_text() == "mine"

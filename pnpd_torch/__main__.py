"""`python -m pnpd_torch` is the `pnpd` command."""

from pnpd_torch.cli import run

if __name__ == "__main__":
    run()

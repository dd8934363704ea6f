"""Learn a model from pictures. The arguments are those of Lightning's own parser."""


def main(argv: list[str]) -> int:
    from pnpd_torch.learning.extras import naming_extras

    with naming_extras():
        import jsonargparse  # noqa: F401  (Lightning would only miss it later, and name no extra)

        from pnpd_torch.learning.command import train

    train(argv)
    return 0

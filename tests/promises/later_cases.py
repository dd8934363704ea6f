"""What the release of commit 7699f11 added to the things that a user could build and keep."""

import torch

import pnpd_torch as p

SOLVERS = {
    "hessian": lambda: p.NPD(3, 1e-3, regularizer=p.Hessian()),
    "hessian_spaced": lambda: p.PNPD(3, 0.01, regularizer=p.Hessian(spacing=(2, 1))),
    "implicit": lambda: p.PNPD(40, 0.01, learnable=True, implicit=True),
    "bounds_fused": lambda: p.PNPD(
        3, 0.01, regularizer=p.Bounds(0.2, 0.8, beside=p.TV()), backend="fused"
    ),
}

LAYERS = {
    "layer_tv": lambda: p.pretrained("tv"),
    "layer_tv_periodic": lambda: p.pretrained("tv", boundary="periodic"),
    "layer_learned": lambda: p.pretrained("learned"),
    "layer_deep": lambda: p.pretrained("deep"),
    "layer_photons": lambda: p.pretrained("photons"),
}

_LARGE, _PERIOD = 200, 31


@torch.no_grad()
def tuned(layer):
    """In place of a training. Large weights repeat a few values, so that their files pack well."""
    for weights in layer.parameters():
        if weights.numel() > _LARGE:
            pattern = 0.3 * weights.std() * torch.randn(_PERIOD)
            weights.copy_(pattern[torch.arange(weights.numel()) % _PERIOD].view(weights.shape))
        else:
            weights.mul_(1.01)
    return layer


@torch.no_grad()
def layer_behaviour(layer, inputs):
    """A layer's results in float64, where they do not depend on the processor."""
    layer = layer.double()
    grey, psf, volume, psf_3d = (
        torch.from_numpy(inputs[name]) for name in ("grey", "psf", "volume", "psf_3d")
    )
    colour = torch.from_numpy(inputs["colour"]).double().permute(2, 0, 1)
    gaps = torch.from_numpy(inputs["gaps"]).isnan()
    law = {"gain": 0.002, "offset": 0.0, "read_noise": 1.0} if layer.name == "photons" else {}
    seen = {
        "result": layer(grey, psf, **law),
        "colour": layer(colour, psf, strength=1.5, **law),
        "clipped": layer(grey.clamp(max=0.6), psf, missing=gaps, clipping=0.6, **law),
    }
    if layer.name == "photons":
        seen["volume"] = layer(volume[None, None], psf_3d[None, None], **law)
    return {name: each.numpy() for name, each in seen.items()}


def bound(inputs):
    solver = p.PNPD(3, 0.01, learnable=True)
    return p.BoundSolver(solver, torch.nn.Parameter(torch.from_numpy(inputs["psf"]).clone()))

"""What a user of release 0.1.0 could have built and kept, written with public names only."""

import torch
from torch import nn

import pnpd_torch as p


def _filters(**options):
    return p.FilterBank(3, 3, **options)


def _network():
    """About a local mean, so that a run stays stable."""
    network = nn.Conv2d(2, 2, 3, padding=1, dtype=torch.float64)
    nn.init.constant_(network.weight, 0.05)
    return network


ALL = ["lam", "nu", "alpha", "beta", "gamma"]

SOLVERS = {
    "pnpd": lambda: p.PNPD(4),
    "pnpd_torch_open": lambda: p.PNPD(3, 0.01, 0.2, boundary="open", backend="torch"),
    "pnpd_fused_open": lambda: p.PNPD(3, 0.01, boundary="open", backend="fused"),
    "pnpd_no_inertia": lambda: p.PNPD(3, extrapolate=False, inner_iterations=1),
    "pnpd_lists": lambda: p.PNPD(
        3, [0.01, 0.02, 0.005], [0.3, 0.2, 0.1], alpha=0.9, beta=0.1, gamma=[0.0, 0.3, 0.5]
    ),
    "pnpd_decreasing": lambda: p.PNPD(3, p.ScaledLam(1e-3), p.DecreasingSchedule(0.05)),
    "pnpd_increasing": lambda: p.PNPD(3, p.ScaledLam(1e-3), p.IncreasingSchedule(0.1)),
    "pnpd_bootstrap": lambda: p.PNPD(4, p.ScaledLam(1e-3), p.BootstrapSchedule(0.1, 2)),
    "pnpd_scaled_learnable": lambda: p.PNPD(3, p.ScaledLam(1e-3), 0.2, learnable=["nu"]),
    "pnpd_polynomial": lambda: p.PNPD(3, preconditioner=(0.2, 1.0, 0.5)),
    "pnpd_polynomial_learnable": lambda: p.PNPD(3, preconditioner=(0.2, 1.0), learnable=True),
    "pnpd_learnable": lambda: p.PNPD(3, 0.01, learnable=ALL, boundary="open"),
    "pnpd_checkpoint": lambda: p.PNPD(4, preconditioner="blended", learnable=True, checkpoint=True),
    "pnpd_frozen": lambda: p.PNPD(3, 0.01, learnable=ALL).freeze(2, lam=0.02, nu=0.3),
    "npd": lambda: p.NPD(4, 1e-3),
    "npd_learnable": lambda: p.NPD(3, 1e-3, learnable=True),
    "npdit": lambda: p.NPDIT(3, 1e-3, 0.2),
    "npdit_learnable": lambda: p.NPDIT(3, 1e-3, learnable=ALL, boundary="open"),
    "npdit_search": lambda: p.NPDIT(3, 1e-3, backtracking=True),
    "npdit_own_search": lambda: p.NPDIT(3, 1e-3, backtracking=p.Backtracking(0.05, 0.9, 0.7)),
    "ista": lambda: p.ISTA(3, 0.01),
    "ista_bounds": lambda: p.ISTA(3, regularizer=p.Bounds(0.2, 0.8)),
    "fista": lambda: p.FISTA(4, 0.01, regularizer=p.WaveletL1("db2", 2)),
    "fista_frozen": lambda: p.FISTA(3, 0.01, learnable=True).freeze(2),
    "itta": lambda: p.ITTA(3, 0.01, 0.2, learnable=True, boundary="open"),
    "tv_options": lambda: p.PNPD(
        3, 0.01, regularizer=p.TV(isotropic=False, coupled=True, spacing=(2, 1))
    ),
    "l1": lambda: p.PNPD(3, 0.01, regularizer=p.L1()),
    "wavelets": lambda: p.NPD(3, 0.01, regularizer=p.WaveletL1("haar", 1)),
    "bounds": lambda: p.PNPD(3, regularizer=p.Bounds(0.2)),
    "bounds_beside": lambda: p.PNPD(3, 0.01, regularizer=p.Bounds(0.2, 0.8, beside=p.TV())),
    "list_of_tv": lambda: p.PNPD(2, 0.01, regularizer=[p.TV(), p.TV(coupled=True)]),
    "filters": lambda: p.PNPD(3, 0.05, regularizer=_filters(coupled=True), learnable=True),
    "list_of_filters": lambda: p.PNPD(
        2, 0.05, regularizer=[_filters(), _filters()], inner_iterations=1, boundary="open"
    ),
    "list_frozen": lambda: p.PNPD(2, 0.05, regularizer=[_filters(), _filters()]).freeze(1),
    "denoiser": lambda: p.PNPD(3, regularizer=p.Denoiser(_network()), learnable=True),
    "list_of_denoisers": lambda: p.NPD(2, regularizer=[p.Denoiser(_network()) for _ in range(2)]),
}
# A model file holds no code.
MODEL_FILES = [name for name in SOLVERS if "denoiser" not in name]

# The picture and its PSF, as named in inputs.npz, and the options. "model" names a file.
DEBLUR_CALLS = {
    "lam": ("grey", "psf", {"lam": 0.01}),
    "lam_periodic": ("grey", "psf", {"lam": 0.01, "boundary": "periodic", "nu": 0.2}),
    "lam_npd": ("grey", "psf", {"lam": 1e-3, "method": "npd", "iterations": 5}),
    "lam_npdit": ("grey", "psf", {"lam": 1e-3, "method": "npdit", "iterations": 5}),
    "lam_integers": ("counts", "psf", {"lam": 0.01}),
    "lam_colour": ("colour", "psf", {"lam": 0.01, "channel_axis": -1}),
    "lam_stack": ("volume", "psf", {"lam": 0.01, "iterations": 4}),
    "lam_volume": ("volume", "psf_3d", {"lam": 0.01, "iterations": 4, "spacing": (2, 1, 1)}),
    "lam_missing": ("gaps", "psf", {"lam": 0.01, "missing": "nan"}),
    "model": ("grey", "psf", {"model": "pnpd_learnable"}),
    "model_integers": ("counts", "psf", {"model": "pnpd_learnable"}),
    "model_filters": ("colour", "psf", {"model": "list_of_filters", "channel_axis": -1}),
}

# The further arguments of each `pnpd train` run.
RUNS = {"tv": [], "filters": ["--model.regularizer=pnpd_torch.FilterBank"]}


def behaviour(solver, inputs):
    """All that a solver gives its owner: results, the schedule, a frozen copy and gradients."""
    observed, psf = (torch.from_numpy(inputs[name]) for name in ("observed", "psf"))
    with torch.no_grad():
        seen = {"result": solver(observed, psf), "frozen": solver.freeze(1)(observed, psf)}
        seen["watched"] = solver.run(observed, psf).image
    seen |= {f"schedule/{name}": values for name, values in solver.schedule().items()}
    trained = {name: each for name, each in solver.named_parameters() if each.requires_grad}
    if trained:
        loss = solver(observed, psf).square().sum()
        gradients = torch.autograd.grad(loss, list(trained.values()), materialize_grads=True)
        # An optimiser's saved state goes by the parameters' order.
        seen |= {f"gradient/{index}": each for index, each in enumerate(gradients)}
    return {name: each.detach().numpy() for name, each in seen.items()}


def deblurred(name, inputs, folder):
    image, psf, options = DEBLUR_CALLS[name]
    if "model" in options:
        options = options | {"model": p.load_model(folder / f"{options['model']}.safetensors")}
    return p.deblur(inputs[image], inputs[psf], **options)

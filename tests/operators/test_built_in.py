"""Super-resolution and several views, against dense matrices and the convex solver."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from pnpd_torch import (
    NPD,
    NPDIT,
    PNPD,
    BoundSolver,
    DecimatedBlur,
    MultiView,
    Poisson,
    gaussian_psf,
)
from pnpd_torch.operators.filters import Filters
from pnpd_torch.operators.preconditioner import Preconditioner
from tests.solvers import dense
from tests.solvers.dense import assert_matches
from tests.solvers.problems import (
    assert_same,
    blocks,
    each_boundary,
    error,
    random_psf,
    uniform,
)

SHAPE, LAM, NOISE = (4, 6), 0.01, [0.02, 0.01]
PSFS = torch.stack([random_psf(3, 2), random_psf(3, 2, seed=2)])
FIRST, SECOND = (dense.blur_matrix(psf, SHAPE) for psf in PSFS)
# The operator, its matrix, and the roots of its data's weights.
CASES = {
    "decimation": (
        DecimatedBlur(PSFS[0], (2, 3)),
        FIRST.reshape(*SHAPE, -1)[::2, ::3].reshape(-1, 24),
        np.ones(4),
    ),
    "views": (MultiView(PSFS, NOISE), np.vstack([FIRST, SECOND]), np.repeat([0.5, 1], 24)),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", [NPDIT, PNPD])
def test_the_limit_minimises_the_methods_model(name, method):
    (operator, matrix, roots), scene, u = CASES[name], uniform(*SHAPE), cp.Variable(24)
    assert_matches(operator(scene), matrix @ scene.numpy().ravel())
    observed = operator(scene) + 0.05 * uniform(*operator(scene).shape, seed=1)
    A, b = roots[:, None] * matrix, roots * observed.numpy().ravel()
    S = A @ A.T + 0.05 * np.eye(len(A)) if method is PNPD else np.eye(len(A))
    misfit = np.linalg.inv(np.linalg.cholesky(S)) @ (A @ u - b)
    slopes = cp.reshape(dense.gradient_matrix(SHAPE) @ u, (2, 24), order="C")
    objective = cp.sum_squares(misfit) / 2 + LAM * cp.sum(cp.norm(slopes, axis=0))
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    solver = method(200, LAM, 0.05, inner_iterations=2, extrapolate=False)
    u.value = solver(observed, operator).numpy().ravel()
    assert objective.value == pytest.approx(least, rel=5e-3)


@each_boundary
@pytest.mark.parametrize(
    ("operator", "shape"),
    [
        (DecimatedBlur(random_psf(2, 1, 5, 4), (3, 2)), (2, 3, 5, 4)),
        (DecimatedBlur(random_psf(2, 3, 3)), (1, 1, 2, 3, 4)),
        (MultiView(uniform(1, 3, 2, 3, 4), uniform(2, 2) + 1), (2, 3, 2, 5, 6)),
        (MultiView([random_psf(2, 3, 3), random_psf(3, 1, 2)]), (1, 1, 2, 3, 4, 5)),
    ],
    ids=["decimation", "decimated volume", "views", "views of a volume"],
)
def test_the_adjoint_is_the_transpose_and_p_has_its_inverse(operator, shape, boundary):
    data, preconditioner = uniform(*shape), Preconditioner(0.3, 0.7)
    model = operator.model(data, boundary == "open", Filters)
    image = uniform(*model.start(data, None).shape, seed=1)
    assert_same((model.forward(image) * data).sum(), (image * model.adjoint(data)).sum(), 1e-10)
    assert_same(model.precondition(model.metric(image, preconditioner), preconditioner), image)
    window = image[:, :, *model.window]
    assert_same(model.enlarge(window)[:, :, *model.window], window)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ["decimation", "views"])
def test_a_window_on_a_scene_needs_the_open_boundary_and_takes_every_noise_model(name):
    scene, inner = (blocks(48, 48) + torch.linspace(0, 2, 48)).float(), np.s_[..., 8:40, 8:40]
    if name == "views":
        operator = MultiView([gaussian_psf((0.5, 2.0)), gaussian_psf((2.0, 0.5))])
        observed = operator(scene)[inner]
    else:
        operator = DecimatedBlur(gaussian_psf(1.2))
        observed = operator(scene)[4:20, 4:20]
    solver, missing = PNPD(30, 1e-3, 0.03, boundary="open"), uniform(*observed.shape) < 0.03
    periodic = error(PNPD(30, 1e-3, 0.03)(observed, operator), scene[inner])
    for options in ({}, {"missing": missing}, {"clipping": 2.4}, {"likelihood": Poisson()}):
        assert error(solver(observed, operator, **options), scene[inner]) < 0.6 * periodic


@each_boundary
@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda psfs, _: DecimatedBlur(psfs[0]), (3, 4)),
        (lambda psfs, noise: MultiView(psfs, noise), (2, 4, 5)),
    ],
    ids=["decimation", "views"],
)
def test_gradients_reach_the_data_the_psfs_and_the_noise(build, shape, boundary):
    def restore(observed, psfs, noise):
        return PNPD(2, 0.02, 0.03, boundary=boundary)(observed, build(psfs, noise))

    point = [each.clone().requires_grad_() for each in (uniform(*shape), PSFS, uniform(2) + 1)]
    assert torch.autograd.gradcheck(restore, point, fast_mode=True)


def test_one_view_and_a_factor_of_one_are_the_blur_itself():
    observed, solver = uniform(2, 6, 8), NPD(3, 0.02, boundary="open")
    expected = solver(observed, PSFS[0])
    assert_same(solver(observed, DecimatedBlur(PSFS[0], 1)), expected)
    assert_same(solver(observed[:, None], MultiView(PSFS[:1])), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DecimatedBlur(PSFS[0], 1.5), "factor must be a whole number"),
        (lambda: DecimatedBlur(PSFS[0], (2, 2, 2)), "factor has 3 values"),
        (lambda: DecimatedBlur(PSFS[0])(uniform(5, 6)), r"multiples of \(2, 2\)"),
        (lambda: PNPD(1)(uniform(5), DecimatedBlur(PSFS[0])), r"must be \(H, W\)"),
        (lambda: BoundSolver(PNPD(1), MultiView(torch.nn.Parameter(PSFS))), "would not train"),
        (lambda: MultiView(PSFS[0]), r"one for each view, as \(V, h, w\)"),
        (lambda: MultiView(PSFS, [1, 2, 3]), "one level for each of the 2 views"),
        (lambda: MultiView(PSFS, [1, 0]), "noise must be finite and above 0"),
        (lambda: PNPD(1)(uniform(3, 5, 6), MultiView(PSFS)), r"must be \(2, H, W\)"),
        (lambda: PNPD(1)(uniform(2, 5, 6), MultiView(PSFS, uniform(3, 2))), "first axis must be 1"),
        (
            lambda: PNPD(1)(uniform(2, 5, 6), MultiView(PSFS, NOISE), likelihood=Poisson()),
            "leave out one",
        ),
    ],
)
def test_what_does_not_fit_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

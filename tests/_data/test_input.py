import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from support import advised, normal, same_result

from torchksd import CompositeKSDTest, KSDTest
from torchksd.families import Gaussian, GaussianMixture
from torchksd.kernels import GaussianKernel, RandomFeatures

VALUES = np.round(100 * np.random.default_rng(0).standard_normal((80, 2)))  # exact in any dtype


def run(x, dim=2, **options):
    return CompositeKSDTest(Gaussian(dim), **{"n_resamples": 49, **options})(x, rng=0)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def from_inference_mode(values):
    with torch.inference_mode():
        return torch.tensor(values, device="cpu")


FORMS = {
    "read-only": read_only,
    "reversed": lambda v: v[::-1].copy()[::-1],
    "big-endian": lambda v: v.astype(">f8"),
    "fortran": np.asfortranarray,
    "long double": lambda v: v.astype(np.longdouble),
    "objects": lambda v: v.astype(object),
    "integers": lambda v: v.astype(np.int16),
    "unsigned": lambda v: (v + 1000).astype(np.uint32),
    "lists": lambda v: v.tolist(),
    "list of tensors": lambda v: list(torch.from_numpy(v)),
    "frame": pd.DataFrame,
    "nullable frame": lambda v: pd.DataFrame(v).astype({0: "Int64", 1: "Float64"}),
    "big-endian frame": lambda v: pd.DataFrame(v.astype(">f8")),
    "requires grad": lambda v: torch.from_numpy(v).requires_grad_() * 1,
    "inference": from_inference_mode,
    "images": lambda v: v.reshape(80, 1, 2),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form):
    result = run(FORMS[form](VALUES))
    same_result(result, run(VALUES))
    assert result.null_distribution.dtype == torch.float64


@pytest.mark.parametrize(
    ("dtype", "offset"), [(torch.float32, 0), (torch.float32, 1e6), (torch.float16, 0)]
)
def test_narrow_floats(dtype, offset):
    result = run(torch.from_numpy(VALUES + offset).to(dtype))
    same_result(result, run(VALUES), 1e-5)
    assert result.null_distribution.dtype == result.model.mean.dtype == torch.float32


def test_float32_with_a_narrow_bandwidth_keeps_its_digits():
    x = normal(300, 1).float()
    kernel = GaussianKernel(0.025)
    same_result(run(x, 1, kernel=kernel), run(x.double(), 1, kernel=kernel), 1e-6)


@pytest.mark.parametrize(
    "form", [np.asarray, list, pd.Series, lambda v: pd.Series(v, dtype="Int32")]
)
def test_one_column(form):
    same_result(run(form(VALUES[:, 0]), 1), run(VALUES[:, :1], 1))


def with_gaps(value):
    values = VALUES.copy()
    values[[12, 40], 1] = value
    return values


@pytest.mark.parametrize(
    "x",
    [
        with_gaps(np.nan),
        with_gaps(-np.inf),
        pd.DataFrame(with_gaps(np.nan)).astype("Int64"),
        np.ma.masked_equal(with_gaps(12345), 12345),
        np.where(np.isnan(with_gaps(np.nan)), None, VALUES).tolist(),
    ],
)
def test_missing_values_are_named_or_omitted(x):
    with pytest.raises(ValueError, match=r"row 12, column 1.*nan_policy"):
        run(x)
    result = run(x, nan_policy="omit")
    same_result(result, run(np.delete(VALUES, [12, 40], 0)))
    assert (result.n_samples, result.n_omitted) == (78, 2)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (pd.DataFrame({"a": VALUES[:, 0], "city": "Oslo"}), "'city'.*text"),
        ([[1.0, "2"]] * 9, "column 1.*text"),
        ([[1.0, 2.0], [3.0]], "differ in length"),
        ("data.csv", "Load the file"),
        (iter([1.0]), "torch.cat"),
        (VALUES * 1j, "complex"),
        (VALUES[:0], "Too few rows"),
        (VALUES[:3], "Too few rows"),
        (VALUES.T, "transpose"),
        (VALUES[:, :1], "dimension 2.*dimension 1"),
        (pd.DataFrame({"a": VALUES[:, 0], "b": 0.1}), "'b'.*constant"),
        (VALUES[:, [0, 0]] * [1, 0.1] + 7, "column 1 is collinear"),
        ((VALUES[:, [0, 0]] * [1, 0.1] + 7).astype(np.float32), "column 1 is collinear"),
        (VALUES * 1e200, "Rescale"),
    ],
)
def test_bad_data(x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bootstrap": "recentred"}, "Did you mean 'recentered'"),
        ({"statistic": "w"}, "statistic"),
        ({"n_resamples": 0}, "n_resamples"),
        ({"n_resamples": 9.5}, "n_resamples"),
        ({"alpha": 5}, "alpha"),
        ({"nan_policy": "propagate"}, "nan_policy"),
        ({"kernel": "rbf"}, "aggregate"),
        ({"kernel": GaussianKernel}, "instance"),
        ({"kernel": []}, "empty"),
        ({"max_memory": 512}, "bytes"),
        ({"max_memory": "lots"}, "max_memory"),
        ({"process_group": "world"}, "process_group"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CompositeKSDTest(Gaussian(2), **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rng": np.random.default_rng(0)}, "rng"),
        ({"indices": np.zeros((3, 79), int)}, r"shape \(B, 80\)"),
        ({"indices": np.full((3, 80), 80)}, "between 0 and 79"),
        ({"context": VALUES[:5]}, "context has 5 rows"),
        ({"context": VALUES}, "takes no context"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CompositeKSDTest(Gaussian(2))(VALUES, **arguments)


def test_the_exact_path_has_a_limit():
    with pytest.raises(ValueError, match=r"RandomFeatures.*200,000"):
        KSDTest(Gaussian(9))(torch.zeros(200_001, 9))
    with pytest.raises(ValueError, match="RandomFeatures"):
        run(VALUES, max_exact_rows=79)
    assert run(VALUES, max_exact_rows=79, kernel=RandomFeatures()).n_samples == 80


def test_too_few_rows_for_a_mixture():
    with pytest.raises(ValueError, match="at least 20"):
        CompositeKSDTest(GaussianMixture(2, 5))(VALUES[:15])


@pytest.mark.parametrize(
    ("x", "options", "code", "figure"),
    [
        (np.round(VALUES / 100), {}, "grid", "column 0"),
        (np.tile(VALUES, (2, 1)), {}, "repeated rows", "50%"),
        (VALUES[:15], {}, "parameters", "5 .* 15"),
        (VALUES, {"kernel": GaussianKernel(0.5)}, "bandwidth", "small"),
        (VALUES, {"kernel": GaussianKernel(1e4)}, "bandwidth", "large"),
        (VALUES, {"n_resamples": 18}, "resamples", "n_resamples=19"),
    ],
)
def test_warnings(x, options, code, figure):
    with advised(code, match=figure) as caught:
        result = run(x, **options)
    assert caught[0].filename == __file__
    assert str(caught[0].message) in result.warnings and code in result._advised


def test_repeats_in_one_column_are_told_from_rounding():
    x = normal(200)
    with advised("ties", match="50%"):
        run(x.repeat(2), 1)
    assert not run(x.round(decimals=1), 1).warnings


def test_an_outlier_that_masks_itself_is_reported():
    x = normal(200, 2)
    x[7, 1] = 1e3
    with advised("outlier", match="Row 7 .*criticize"):
        assert not KSDTest(Gaussian(2))(x, rng=0).reject
    assert run(x, bootstrap="parametric").reject


@pytest.mark.simulation
def test_a_rejection_that_the_u_form_hides_is_reported():
    def skewed_clusters(seed):
        return (0.12 * normal(200, seed=seed)).exp() / 0.12 + 10 * (torch.arange(200) % 2)

    options, hidden = {"family": GaussianMixture(1, 2), "n_resamples": 99}, 0
    options["kernel"] = GaussianKernel()  # it spans both clusters, which the default does not
    for seed in range(20):
        with warnings.catch_warnings(action="ignore"):
            u, v = (
                CompositeKSDTest(**options, statistic=s)(skewed_clusters(seed), rng=0) for s in "uv"
            )
        hidden += v.reject and not u.reject
        assert ("U form" in u._advised) == (v.reject and not u.reject)
    assert hidden

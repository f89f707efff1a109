"""The posterior's images, and what is computed from them."""

import arviz_stats
import numpy as np
import pytest

import sparsescan as ss


def test_draws_have_the_mean_and_spread_of_the_fit(head_fit):
    draws = head_fit.draws()
    assert (len(draws), *draws.shape[2:]) == (4, *head_fit.scan.image_shape)
    spread = np.linalg.norm(head_fit.sd)
    assert np.linalg.norm(draws.mean((0, 1)) - head_fit.mmse) < 0.2 * spread
    assert np.linalg.norm(draws.std((0, 1))) == pytest.approx(spread, rel=0.05)
    draws[:] = 0
    assert head_fit.draws().any()


def test_arviz_summarises_what_is_derived(head_fit):
    def corner(image):
        return image[10, 12:14]

    draws = head_fit.draws()
    derived = head_fit.derive(corner)
    assert derived.dims == ("chain", "draw", "corner_dim_0", "part")
    np.testing.assert_array_equal(derived.sel(part="imag"), draws[..., 10, 12:14].imag)
    assert len(arviz_stats.summary(derived)) == 4
    is_larger = head_fit.derive(lambda image: abs(image[16, 16]) > abs(image[16, 17]))
    table = arviz_stats.summary(is_larger, round_to="none")
    expected = np.mean(abs(draws[..., 16, 16]) > abs(draws[..., 16, 17]))
    assert table.loc["derived", "mean"] == pytest.approx(expected)


def test_a_function_cannot_change_the_fit(head_fit):
    before = head_fit.draws()
    assert not head_fit.derive(lambda image: np.multiply(image, 0, out=image)[0, 0].real).any()
    np.testing.assert_array_equal(head_fit.draws(), before)


@pytest.mark.parametrize("function", [3, lambda _: None, lambda image: image[image.real > 0]])
def test_derive_refuses_what_it_cannot_stack(head_fit, function):
    with pytest.raises(ss.InputError, match="function"):
        head_fit.derive(function)

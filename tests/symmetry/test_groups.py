"""Groups and fundamental domains, against the list of all a group's elements."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import jacobian
from torch.distributions import StickBreakingTransform

from tests.seeds import numpy_generator, torch_generator
from tests.support import Z
from torch_rgess.mixtures.grouping import group_modes
from torch_rgess.mixtures.mixture import Mixture
from torch_rgess.symmetry.chart import Chart, acted
from torch_rgess.symmetry.copies import count_copies
from torch_rgess.symmetry.fundamental_domain import FundamentalDomain
from torch_rgess.symmetry.group import Group, sign_flips, whole


def plain(size):
    return Chart(size, [], torch.zeros(0, 2, dtype=torch.long), torch.zeros(0))


def random_generators(seed, size=4):
    rng = numpy_generator(seed)
    signs = rng.random((2, size)) < rng.choice([0, 0.4])
    return whole(np.stack([rng.permutation(size) for _ in range(2)]) + size * signs)[: rng.integers(1, 3)]


def closure(generators):
    found = [tuple(range(generators.shape[1]))]
    for element in found:
        found += {tuple(np.array(element)[each]) for each in generators} - set(found)
    return np.array(found)


@given(st.integers(0, 999))
def test_a_chain_has_the_elements_of_its_closure(seed):
    generators = random_generators(seed)
    group, elements = Group(generators, 4, numpy_generator(seed).permutation(4)), closure(generators)
    stranger = random_generators(999 - seed)[0]
    assert group.order == len(elements) and all(each in group for each in elements)
    assert (stranger in group) == (elements == stranger).all(1).any()
    assert all(each in group and (each[:4] % 4 == np.arange(4)).all() for each in sign_flips(group))


def test_large_groups_have_their_orders():
    turn, swap = np.roll(np.arange(14), 1), np.r_[1, 0, 2:14]
    flip = np.arange(14) + 14 * (np.arange(14) == 0)
    assert Group(whole(np.stack([turn, swap])), 14).order == math.factorial(14)
    both = Group(whole(np.stack([turn, swap, flip])), 14)
    assert both.order == 2**14 * math.factorial(14) and Group(sign_flips(both), 14).order == 2**14


@given(st.integers(0, 999), st.booleans())
def test_every_point_has_one_image_in_the_domain(seed, degenerate):
    generators, generator = random_generators(seed), torch_generator(seed)
    elements = torch.tensor(closure(generators)[:, :4])
    if len(elements) == 1:
        return
    mean, sd = torch.randn(4, generator=generator), torch.rand(4, generator=generator) + 0.1
    reference = (torch.zeros(4), torch.ones(4)) if degenerate else (mean, sd)
    domain = FundamentalDomain.around(plain(4), torch.tensor(generators[:, :4]), *reference)
    assert domain.everything().unique(dim=0).equal(elements.unique(dim=0))
    for point in 2 * torch.randn(5, 4, generator=generator):
        images = acted(point.expand(len(elements), 4), elements)
        (inside,) = images[~domain.outside(images)]
        assert (domain.into_domain(images) == inside).all()


def test_elements_are_drawn_evenly():
    domain = FundamentalDomain.around(
        plain(3), torch.tensor([[1, 2, 0], [1, 0, 2], [3, 1, 2]]), torch.arange(3.0), torch.ones(3)
    )
    picks = domain.pick(48_000, torch_generator())
    assert domain.elements(picks).equal(domain.everything()[domain.numbers(picks)])
    assert (domain.elements(picks).unique(dim=0, return_counts=True)[1] - 1000).abs().max() < (Z + 0.5) * 1000**0.5


@pytest.mark.parametrize("element", [[2, 0, 4, 3, 1, 5], [0, 1, 2, 3, 4, 11], [0, 1, 2, 9, 4, 11]])
def test_a_chart_permutes_a_simplex_reflects_an_angle_and_keeps_volume(element):
    chart = Chart(4, [torch.tensor([[0, 1, 2, 4]])], torch.tensor([[3, 5]]), torch.tensor([10.0]))
    z, element = torch.randn(1, 4), torch.tensor([element])
    moved, shares = chart.moved(z, element), StickBreakingTransform()
    assert torch.allclose(shares(moved[0, :3]), shares(z[0, :3])[element[0, [0, 1, 2, 4]].clamp_max(3)])
    expected = {(3, 5): z[0, 3], (3, 11): -z[0, 3], (9, 11): z[0, 3] - 5 * z[0, 3].sign()}
    assert torch.allclose(moved[0, 3], expected[tuple(element[0, [3, 5]].tolist())])
    assert jacobian(lambda z: chart.moved(z[None], element)[0], z[0]).det().abs() == pytest.approx(1)


@pytest.mark.parametrize(("peak", "copies"), [(2.0, 2), (0.1, 1)])
def test_a_light_component_on_the_saddle_does_not_join_two_copies(peak, copies):
    domain = FundamentalDomain.around(plain(1), torch.tensor([[1]]), torch.tensor([peak]), torch.tensor([0.3]))
    means, sds = torch.tensor([[peak], [0.3]]), torch.tensor([0.3, 2.0])
    mixture = Mixture.from_fields(torch.tensor([0.999, 0.001]), means, sds[:, None, None])
    assert count_copies(mixture, domain, group_modes)[1].counts == [copies]

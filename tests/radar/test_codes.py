import math

import numpy as np
import pytest

from vbmix import radar


def aperiodic_sidelobe(phases):
    chips = np.exp(1j * phases)
    return np.abs(np.correlate(chips, chips, "full"))[: len(chips) - 1].max()


def periodic_sidelobe(phases):
    chips = np.exp(1j * phases)
    return max(abs(np.vdot(chips, np.roll(chips, lag))) for lag in range(1, len(chips)))


@pytest.mark.parametrize(
    ("length", "variant"),
    [(2, 0), (2, 1), (3, 0), (4, 0), (4, 1), (5, 0), (7, 0), (11, 0), (13, 0)],
)
def test_every_barker_code_has_sidelobes_of_one(length, variant):
    phases = radar.barker_phases(length, variant)
    assert len(phases) == length
    assert set(phases) <= {0, np.pi}
    assert aperiodic_sidelobe(phases) == pytest.approx(1)


def test_variant_picks_the_other_barker_code():
    np.testing.assert_allclose(np.cos(radar.barker_phases(4, 0)), [1, 1, 1, -1])
    np.testing.assert_allclose(np.cos(radar.barker_phases(4, 1)), [1, 1, -1, 1])


@pytest.mark.parametrize("length", [9, 16, 64, 100])
@pytest.mark.parametrize("code", [radar.frank_phases, radar.p1_phases, radar.p4_phases])
def test_perfect_codes_have_no_periodic_sidelobes(code, length):
    assert periodic_sidelobe(code(length)) < 1e-10


@pytest.mark.parametrize("side", [4, 8, 10])
@pytest.mark.parametrize("code", [radar.frank_phases, radar.p1_phases, radar.p2_phases])
def test_square_codes_have_the_sidelobe_of_the_frank_code(code, side):
    assert aperiodic_sidelobe(code(side**2)) == pytest.approx(1 / np.sin(np.pi / side))


def test_p1_steps_are_centred_on_zero():
    # The paper's misprint only shifts these steps, which no autocorrelation can show.
    steps = np.diff(radar.p1_phases(64).reshape(8, 8), axis=1)
    expected = np.arange(-7, 8, 2) * np.pi / 8
    np.testing.assert_allclose(steps, np.repeat(expected[:, None], 7, axis=1))


def test_p2_is_a_palindrome_and_not_perfect():
    phases = radar.p2_phases()
    np.testing.assert_allclose(phases, phases[::-1])
    assert periodic_sidelobe(phases) == pytest.approx(5.23, abs=0.005)


@pytest.mark.parametrize(("code", "first_step"), [(radar.p3_phases, 0), (radar.p4_phases, -np.pi)])
def test_p3_and_p4_sweep_one_turn_of_frequency(code, first_step):
    phases = code(64)
    np.testing.assert_allclose(np.diff(phases), first_step + 2 * np.pi * np.arange(0.5, 63) / 64)
    assert periodic_sidelobe(phases) < 1e-10
    assert 20 * np.log10(aperiodic_sidelobe(phases) / 64) == pytest.approx(-24.36, abs=0.005)


@pytest.mark.parametrize("length", [2, 7, 12, 25, 64])
def test_zadoff_is_perfect_for_every_coprime_root(length):
    for root in (root for root in range(1, length) if math.gcd(root, length) == 1):
        for shift in (0, 1, length):
            assert periodic_sidelobe(radar.zadoff_phases(length, root, shift)) < 1e-9


def test_zadoff_follows_the_printed_formula():
    printed = [2 * np.pi / 64 * (m - 1) * (7 * (64 - 1 - m) / 2 - 32) for m in range(1, 65)]
    np.testing.assert_allclose(radar.zadoff_phases(), printed)


@pytest.mark.parametrize(
    ("code", "arguments", "cause"),
    [
        (radar.barker_phases, (6,), "one of 2, 3, 4, 5, 7, 11, 13"),
        (radar.barker_phases, (13, 1), "variant"),
        (radar.frank_phases, (60,), "49 or 64"),
        (radar.p1_phases, (0,), "at least 1"),
        (radar.p2_phases, (49,), "even"),
        (radar.p4_phases, (6.5,), "integer"),
        (radar.zadoff_phases, (64, 6), "factor 2"),
        (radar.zadoff_phases, (16, 7, 17), "at most length"),
    ],
)
def test_impossible_codes_are_refused(code, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        code(*arguments)

"""Phase codes. Each function returns (length,) float64 phases in radians, one for each chip."""

import math
from types import MappingProxyType

import numpy as np

from vbmix.core import checks

BARKER_CODES = MappingProxyType(
    {
        2: ("11", "10"),
        3: ("110",),
        4: ("1110", "1101"),
        5: ("11101",),
        7: ("1110010",),
        11: ("11100010010",),
        13: ("1111100110101",),
    }
)
"""The Barker codes of each length, as strings of bits. The mapping is read-only.

Examples:
    >>> vbmix.radar.BARKER_CODES[4]
    ('1110', '1101')
"""


def barker_phases(length: int = 13, variant: int = 0) -> np.ndarray:
    """A Barker code of `BARKER_CODES`, with phase 0 for a 1 and π for a 0.

    Args:
        length: the number of chips: 2, 3, 4, 5, 7, 11 or 13.
        variant: which code of that length, from 0. Lengths 2 and 4 have two.

    Returns:
        (length,) phases in radians, one for each chip.

    Examples:
        >>> print(vbmix.radar.barker_phases(5) / np.pi)
        [0. 0. 0. 1. 0.]
    """
    checks.check_choice("The length of a Barker code", length, BARKER_CODES)
    codes = BARKER_CODES[length]
    checks.check_choice(f"variant, at length {length},", variant, range(len(codes)))
    return np.array([0.0 if bit == "1" else np.pi for bit in codes[variant]])


def frank_phases(length: int = 64) -> np.ndarray:
    """The Frank code: L tones of L chips each, where `length` is L².

    Args:
        length: the number of chips, a perfect square.

    Returns:
        (length,) phases in radians, one for each chip.

    Examples:
        >>> print(vbmix.radar.frank_phases(4) / np.pi)
        [0. 0. 0. 1.]
    """
    side, group, chip = _square("Frank", length)
    return 2 * np.pi / side * chip * group


def p1_phases(length: int = 64) -> np.ndarray:
    """The P1 code: L tones centred on zero frequency, where `length` is L².

    Args:
        length: the number of chips, a perfect square.

    Returns:
        (length,) phases in radians, one for each chip.

    Examples:
        >>> print(vbmix.radar.p1_phases(4)[1:] / np.pi)
        [-0.5  1.   1.5]
    """
    side, group, chip = _square("P1", length)
    return -np.pi / side * (side - 1 - 2 * group) * (group * side + chip)


def p2_phases(length: int = 64) -> np.ndarray:
    """The P2 code, a palindrome.

    Args:
        length: the number of chips, the square of an even number.

    Returns:
        (length,) phases in radians, one for each chip.

    Examples:
        >>> print(vbmix.radar.p2_phases(4) / np.pi)
        [ 0.25 -0.25 -0.25  0.25]
    """
    side, group, chip = _square("P2", length)
    if side % 2:
        raise ValueError(
            f"The length of a P2 code must be the square of an even number, not {length}: "
            "otherwise its sidelobes are high."
        )
    return np.pi / (2 * side) * (side - 1 - 2 * chip) * (side - 1 - 2 * group)


def p3_phases(length: int = 64) -> np.ndarray:
    """The P3 code: a sampled chirp that starts at zero frequency.

    Args:
        length: the number of chips.

    Returns:
        (length,) phases in radians, one for each chip.

    Examples:
        >>> print(vbmix.radar.p3_phases(4) / np.pi)
        [0.   0.25 1.   2.25]
    """
    checks.check_count("length", length)
    return np.pi / length * np.arange(length) ** 2


def p4_phases(length: int = 64) -> np.ndarray:
    """The P4 code: a sampled chirp centred on zero frequency.

    Args:
        length: the number of chips.

    Returns:
        (length,) phases in radians, one for each chip.

    Examples:
        >>> print(vbmix.radar.p4_phases(4) / np.pi)
        [ 0.   -0.75 -1.   -0.75]
    """
    return p3_phases(length) - np.pi * np.arange(length)


def zadoff_phases(length: int = 64, root: int = 7, shift: int = 32) -> np.ndarray:
    """The Zadoff code, whose periodic autocorrelation is zero off its peak.

    Args:
        length: M, the number of chips.
        root: r, coprime to `length`.
        shift: q, from 0 to `length`.

    Returns:
        (length,) phases in radians, one for each chip.

    Examples:
        >>> spectrum = np.fft.fft(np.exp(1j * vbmix.radar.zadoff_phases(64)))
        >>> print(np.allclose(np.abs(spectrum), 8))
        True
    """
    checks.check_count("length", length)
    checks.check_count("root", root)
    checks.check_count("shift", shift, minimum=0)
    if (factor := math.gcd(root, length)) > 1:
        raise ValueError(f"root ({root}) and length ({length}) must not share the factor {factor}.")
    if shift > length:
        raise ValueError(f"shift must be at most length ({length}), not {shift}.")
    chip = np.arange(length)
    return 2 * np.pi / length * chip * (root * (length - 2 - chip) / 2 - shift)


def _square(name: str, length: int) -> tuple[int, np.ndarray, np.ndarray]:
    """L, and each chip's group and place in that group, both from 0."""
    checks.check_count("length", length)
    side = math.isqrt(length)
    if side**2 != length:
        raise ValueError(
            f"The length of a {name} code must be a perfect square, such as {side**2} or "
            f"{(side + 1) ** 2}, not {length}."
        )
    group, chip = np.divmod(np.arange(length), side)
    return side, group, chip

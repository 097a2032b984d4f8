"""The radar experiments' config files, as checked records."""

from dataclasses import dataclass

from vbmix.core import checks

PAPER_METHODS = {"smm": "point", "gsmm": "independent"}  # and their `tails`
METHODS = (*PAPER_METHODS, "default", "supervised", "sklearn")


@dataclass(frozen=True)
class Pulses:
    """What is simulated. `printed_p1` uses the paper's misprinted P1 code."""

    seed: int
    per_class: int
    carrier: float
    printed_p1: bool = False

    def __post_init__(self) -> None:
        checks.check_count("seed", self.seed, minimum=0)
        checks.check_count("per_class", self.per_class)


@dataclass(frozen=True)
class Features:
    """The arguments of `radar.fit_features`."""

    n_components: int
    window: int
    hop: int

    def __post_init__(self) -> None:
        for name in ("n_components", "window", "hop"):
            checks.check_count(name, getattr(self, name))


@dataclass(frozen=True)
class Sweep:
    """The paper's random starts: `starts` for Table 3, `clustering_starts` for Table 5."""

    starts: int
    clustering_starts: int
    clustering_components: list[int]
    batch_size: int
    tol: float  # per row
    max_iter: int

    def __post_init__(self) -> None:
        for name in ("starts", "clustering_starts", "batch_size", "max_iter"):
            checks.check_count(name, getattr(self, name))
        for count in self.clustering_components:
            checks.check_count("Each of clustering_components", count, minimum=11)
        checks.check_positive("tol", self.tol, or_zero=True)


@dataclass(frozen=True)
class OpenSettings:
    """What the paper does not say of its fits. The defaults are those of `starts="random"`."""

    first_step: str = "standardised"  # see starts.py
    prior_scale: float | None = None  # S0 is this times the identity, in the features' units

    def __post_init__(self) -> None:
        checks.check_choice("first_step", self.first_step, ("random", "nearest", "standardised"))
        if self.prior_scale is not None:
            checks.check_positive("prior_scale", self.prior_scale)


@dataclass(frozen=True)
class Study:
    """The config of `experiments.radar`."""

    snr_db: list[float]
    methods: list[str]
    repeats: int  # of `default` and `sklearn`, each with a key of its own
    held_out_per_class: int
    also_on_paper_features: bool
    pulses: Pulses
    paper_features: Features
    default_features: Features
    sweep: Sweep
    open_settings: OpenSettings = OpenSettings()

    def __post_init__(self) -> None:
        if not self.snr_db or not self.methods:
            raise ValueError("snr_db and methods must be lists of at least one entry.")
        for method in self.methods:
            checks.check_choice("Each of methods", method, METHODS)
        checks.check_count("repeats", self.repeats)
        checks.check_count("held_out_per_class", self.held_out_per_class)

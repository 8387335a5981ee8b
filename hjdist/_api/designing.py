"""The public functions that work on channels in memory: draw, read, solve and score."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from hjdist._api.opening import load_settings
from hjdist._campaign.experiment import MALFORMED
from hjdist._campaign.parsing.entry import Overrides
from hjdist._campaign.settings import Role, settings_of
from hjdist._relay.experiment.functions import check_declaration, function_settings
from hjdist._relay.experiment.metrics import own_columns
from hjdist._relay.experiment.no_effect import Circumstances, no_effect_warnings
from hjdist._relay.experiment.settings import SETTINGS, Sampling, build, is_design_file, scheme_entry
from hjdist._relay.files.channels import read_channels as read_channel_file
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.designed import Designed
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.own import (
    OwnCall,
    SchemeFunction,
    check_convention,
    checked_matrices,
    design_with,
    own_scheme,
    scheme_parameters,
    score_matrices,
)
from hjdist._relay.schemes.solve import chunk_size, solve_batch
from hjdist._relay.schemes.validation import check_scheme, check_size, deep_null_warning
from hjdist._relay.solution import Solution
from hjdist._relay.system.channels import (
    Channels,
    check_values,
    has_radii,
    sizes_of,
    squared_radius,
    without_errors,
)
from hjdist._relay.system.draws import draw_channels, with_model_errors
from hjdist._relay.system.scenario import SIZES, Scenario
from hjdist._relay.system.score import check_worst_case
from hjdist._sdp.solver_choice import choose_solver
from hjdist._usercode.parameters import chosen_parameters, shared_settings, takes_generators
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError, counted, warn

FILE_SETTINGS = ("channel_axes", "channel_names")
_READING_SIZES = ("antennas", "helpers", "helper_antennas")
SCORE_SETTINGS = (*settings_of(Scenario), "own_csi", "own_convention")
SOLVE_SETTINGS = (*SCORE_SETTINGS, *settings_of(Options))
_PLAIN_TYPES = frozenset({int, float, bool, str, type(None)})


def draw(
    draws: "int | Sequence[np.random.Generator]" = 500,
    *,
    errors: bool = False,
    scenario: Scenario | None = None,
    **settings: Any,
) -> Channels:
    """Draw channels, exactly as a campaign with the same settings does.

    A link with the gain D and the Rician factor κ is v = √D (√(κ/(κ+1)) a + √(1/(κ+1)) CN(0, I)), where a is its
    line-of-sight vector. Each number depends only on the seed and on what it is for, so more draws, antennas,
    helpers or Eves leave the earlier ones as they were.

    Parameters
    ----------
    draws : int, or list of numpy.random.Generator
        How many to draw, from the first on. Given generators, such as the `rngs` of your own model, it makes one draw
        from each. That takes one number from the generator, so a second call gives other channels.
    errors : bool
        Whether to add each uncertain link's squared error radius, ε = α² E‖v‖². Without them, `solve` and `score`
        find the same radii wherever errors count.
    scenario : Scenario, optional
        The settings to start from. The default is the paper's.
    **settings
        `seed` (0), and any setting of `Scenario`, as a number or as text such as "100 mW".

    Returns
    -------
    Channels
        Complex amplitude gains: (draws, N) for the relay's links and (draws, K, Nh) for the helpers', with further
        axes for several Eves. They remember their settings, which `solve` and `score` start from.

    Examples
    --------
    >>> channels = hjdist.draw(100, seed=1, antennas=4)
    >>> channels.relay_bob.shape, channels.helper_eve.shape
    ((100, 4), (100, 5, 4))
    >>> len(hjdist.draw(np.random.default_rng(0).spawn(8)))
    8
    """
    indices = _indices_from(draws)
    count = draws if indices is None else len(indices)
    values = load_settings({"draws": count, **settings}, (*settings_of(Scenario), "draws", "seed"))
    if indices is None:
        indices = np.arange(values["draws"])
    elif "seed" in values:
        raise HjdistError("the generators decide these draws, so 'seed' has no effect. Leave it out.")
    drawn_with = build(Scenario, _over(scenario, values))
    check_size(drawn_with)
    channels = draw_channels(drawn_with, values.get("seed", 0), indices)
    _warn_of_no_effect(values, scenario, Circumstances(scenarios=[drawn_with]))
    return channels if errors else without_errors(channels)


def _indices_from(generators: Any) -> Array | None:
    """Each generator picks one of the first 2⁵³ draws of the seed 0. None where these are no generators."""
    if isinstance(generators, np.random.Generator):
        generators = [generators]
    if not isinstance(generators, list | tuple | np.ndarray) or not np.iterable(generators) or not len(generators):
        return None
    if not all(isinstance(each, np.random.Generator) for each in generators):
        return None
    return (np.array([each.random() for each in generators]) * 2**53).astype(np.int64)


def read_channels(path: str | Path, **settings: Any) -> Channels:
    """Read channels from a NumPy or MATLAB file.

    The file holds the arrays of `Channels`, under their names or the paper's symbols (h0, h0_tilde, g0, hk, hk_tilde,
    gk). Nothing is conjugated. Where the axes could be read in more than one way, the error lists the choices.

    Parameters
    ----------
    path : str or Path
        A .npz file, or a .mat file of version 5 to 7.3.
    **settings
        `channel_axes`, the order of a helper array's axes, such as "antennas,helpers,draws", or with several Eves
        "antennas,eves,helpers,draws"; `channel_names`, the file's own names, such as {"relay_bob": "Hb"}; `antennas`
        and `helper_antennas`, which pick the readings with that N or Nh; and `helpers=0`, for a file with only the
        relay's links.

    Returns
    -------
    Channels
        With the draws first: (draws, N) and (draws, K, Nh), and with the settings that the file carries.

    Examples
    --------
    >>> np.savez("mine.npz", **{name: array.T for name, array in hjdist.draw(8).arrays().items()})
    >>> hjdist.read_channels("mine.npz", channel_axes="antennas,helpers,draws")
    <hjdist channels: 8 draws, 3 antennas, 5 helpers>
    """
    values = load_settings(settings, (*FILE_SETTINGS, *_READING_SIZES))
    channels = channels_in(Path(path).expanduser(), values)
    for name in _READING_SIZES:
        if name in values and values[name] != getattr(channels, name):
            warn(f"'{name}' does nothing here: it only helps to read the file, and {path} holds {channels}.")
    return channels


def channels_in(path: Path, values: Mapping[str, Any]) -> Channels:
    axes = values.get("channel_axes")
    names = values.get("channel_names", ())
    return read_channel_file(path, axes=axes, names=names, **{name: values.get(name) for name in _READING_SIZES})


def solve(
    channels: Channels,
    scheme: str | SchemeFunction = "optimal",
    *,
    gamma_e: float | Array | None = None,
    scenario: Scenario | None = None,
    **settings: Any,
) -> Solution:
    """Design the relay's matrix W and the helpers' jamming Qk for each draw, and score the designs.

    The aim is the secrecy rate ½ [log2(1 + γb) − log2(1 + γe)]₊, where a receiver with the channels v and vk has

        γ = Ps |vᵀW h0|² / (σr² ‖vᵀW‖² + Σ vkᵀQk vk* + σ²).

    The relay may spend Ps ‖W h0‖² + σr² ‖W‖² ≤ Pr, and helper k what it harvested, tr Qk ≤ η Ps ‖hk‖².

    Parameters
    ----------
    channels : Channels
        From `draw`, `read_channels` or your own arrays.
    scheme : str or function
        With perfect CSI: "optimal", "structured", "zero-forcing", "isotropic" or "no-jamming". Under errors, and scored
        at their worst: "robust-exact", "robust", "robust-sdr", "robust-eqv", "robust-no-jamming", "non-robust" or
        "robust-outage", which designs for the outage probability `outage_target`. Or
        your own `function(channels, scenario) -> (W, Q)`, as an object or as "file.py:function". Its keyword
        parameters are settings too, and `seed` is that of its `rngs`.
    gamma_e : float or array of shape (draws,), optional
        A cap on Eve's SINR, as a ratio, or one for each draw. It solves that cell in place of the search over all caps.
    scenario : Scenario, optional
        The settings to start from, in place of all that the channels remember.
    **settings
        Powers in dBm (`ps_dbm`, `pr_dbm`, `noise_dbm`), `eta`, error ratios (`error_eve`, `error_legitimate`), and
        how to solve: `method` ("closed-form", "reduced", "full"), `solver` and `search`. A setting that cannot act
        gives a warning.

    Returns
    -------
    Solution
        `rate` (draws,) in bit/s/Hz, `W` (draws, N, N), `Q` (draws, K, Nh, Nh) in watts, and more. A draw that could not
        be solved has NaN, with the cause in `status` and `detail`.

    Raises
    ------
    HjdistError
        For a bad setting or bad channels.

    Examples
    --------
    >>> channels = hjdist.draw(50)
    >>> best = hjdist.solve(channels, "optimal", pr_dbm=20)
    >>> plain = hjdist.solve(channels, "no-jamming", pr_dbm=20)
    >>> best.rate.shape, bool((best.rate >= plain.rate).all())
    ((50,), True)
    """
    _check_values(channels)
    return solve_with(channels, scheme, solve_settings(scheme, settings), gamma_e, scenario)


def score(channels: Channels, W: Any, Q: Any, *, scenario: Scenario | None = None, **settings: Any) -> Solution:
    """Score designs that were made elsewhere.

    The rate is ½ [log2(1 + γb) − log2(1 + γe)]₊, with the SINRs given under `solve`. If the channels have radii, or an
    error ratio was given, it is the exact worst case over the error balls. A design that breaks a power budget, or
    whose Qk is no covariance, is repaired if it is off by at most 1%, and is otherwise a failed draw. A design
    for perfect CSI spends more than a helper is sure to harvest under errors, so score it with `own_csi="perfect"`.

    Parameters
    ----------
    channels : Channels
    W : array_like, (draws, N, N)
        The relay's matrix. Bob hears relay_bobᵀ W alice_relay, by plain transpose.
    Q : array_like, (draws, K, Nh, Nh)
        The helpers' jamming covariances, in watts.
    scenario : Scenario, optional
        The settings to start from, in place of all that the channels remember.
    **settings
        Powers in dBm, `eta` and error ratios, as for `solve`; `own_csi` ("perfect" or "imperfect") to say whether
        errors count; and `own_convention` ("hermitian") for designs in which Bob hears relay_bobᴴ W alice_relay.

    Returns
    -------
    Solution
        With `rate` (draws,) in bit/s/Hz, the size of each `repair`, and no `bound`.

    Examples
    --------
    >>> channels = hjdist.draw(50)
    >>> best = hjdist.solve(channels)
    >>> silent = hjdist.score(channels, best.W, 0 * best.Q)
    >>> bool(silent.rate.mean() < best.rate.mean())
    True
    """
    _check_values(channels)
    return score_with(channels, W, Q, load_settings(settings, SCORE_SETTINGS), scenario)


def solve_settings(scheme: str | SchemeFunction, overrides: Overrides, more: Sequence[str] = ()) -> dict[str, Any]:
    """Read the settings of `solve`, and a user's scheme's too: its parameters, and the seed of its `rngs`."""
    with _own_function(scheme) as function:
        if function is None and isinstance(overrides, dict) and not more and _are_plain(overrides):
            return dict(_plain_settings(**overrides))
        if function is None:
            return load_settings(overrides, (*SOLVE_SETTINGS, *more))
        label = getattr(function, "__name__", "your function")
        declaration = {"schemes": {label: scheme_parameters(function, label)}}
        seed = ["seed"] if takes_generators(function) else []
    check_declaration(declaration)
    own = [*seed, "accept_inaccurate", *shared_settings(function_settings(declaration))]
    return load_settings(overrides, (*SOLVE_SETTINGS, *more, *own), declaration)


def _are_plain(values: Mapping[str, Any]) -> bool:
    """Say whether these settings can be the key of a cache, which must tell 1 from True."""
    return _PLAIN_TYPES.issuperset(map(type, values.values()))


# Reading and checking the settings would take a tenth of the time of a single draw's design.
@lru_cache(maxsize=256, typed=True)
def _plain_settings(**settings: Any) -> dict[str, Any]:
    return load_settings(settings, SOLVE_SETTINGS)


@lru_cache(maxsize=256, typed=True)
def _plain_scenario(**values: Any) -> Scenario:
    return build(Scenario, values)


def _own_function(scheme: str | SchemeFunction) -> AbstractContextManager[SchemeFunction | None]:
    if callable(scheme):
        return nullcontext(scheme)
    name = scheme_entry(str(scheme), Path())
    return nullcontext() if name in SCHEMES or is_design_file(name) else own_scheme(name).loaded()


def solve_with(
    channels: Channels,
    scheme: str | SchemeFunction,
    values: Mapping[str, Any],
    gamma_e: float | Array | None,
    base: Scenario | None = None,
) -> Solution:
    name = "" if callable(scheme) else scheme_entry(str(scheme), Path())
    scenario = _scenario_of(channels, values, base)
    caps = None if gamma_e is None else _caps(gamma_e, len(channels))
    if name in SCHEMES:
        options = build(Options, values)
        _warn_of_other_parameters(channels, {each: getattr(options, each) for each in SCHEMES[name].parameters}, values)
        check_scheme(SCHEMES[name], scenario, options)
        choose_solver(options.solver, "reduced", perfect_csi=True)
        robust = SCHEMES[name].robust
        use = Circumstances(
            scenarios=[scenario],
            channels=channels,
            built_in=[name],
            has_own=False,
            under_errors=robust,
            options=options,
            fixed_cap=gamma_e is not None,
        )
        _warn_of_no_effect(values, base, use)
        channels = with_model_errors(channels, scenario) if robust else without_errors(channels)
        if warning := deep_null_warning([SCHEMES[name]], channels, scenario):
            warn(warning)
        step = chunk_size(scenario)
        chunks = [(channels, caps)]
        if len(channels) > step:
            chunks = [(channels[part], None if caps is None else caps[part]) for part in _chunks(channels, step)]
        parts = [solve_batch([name], chunk, scenario, options, cap)[name] for chunk, cap in chunks]
        return Solution(parts, channels, scenario)

    if is_design_file(name):
        raise HjdistError(f"{scheme} holds designs, not a scheme. Score it with `hjdist score CHANNELS {scheme}`.")
    if gamma_e is not None:
        raise HjdistError("only the built-in schemes take a cap on Eve's SINR. Leave it out.")
    with _own_function(scheme) as function:
        assert function is not None
        declared = scheme_parameters(function, "")
        parameters = chosen_parameters(declared, values)
        defaults = {each: declared[each]["default"] for each in declared}
        _warn_of_other_parameters(channels, defaults, values)
        seed = values.get("seed", channels.settings.get("seed", 0))
        draws = np.arange(len(channels))

        def design(seen: Channels, part: slice, convention: str) -> Designed:
            call = OwnCall(parameters, seed, convention, own_columns(), values.get("accept_inaccurate", False))
            return design_with(function, seen, draws[part], scenario, call)

        ours = {name: value for name, value in values.items() if name in SETTINGS}
        solution = _own_solution(design, channels, ours, base)
    if (solution.status == MALFORMED).all():
        raise HjdistError(str(solution.detail[0]))
    return solution


def _caps(gamma_e: float | Array, draws: int) -> Array:
    """The cap on Eve's SINR of each draw."""
    given = np.asanyarray(gamma_e)
    if given.dtype.kind not in "iuf" or given.shape not in ((), (draws,)) or np.ma.is_masked(given):
        raise HjdistError(
            f"'gamma_e' must be one real number, or one for each of the {draws:,} draws, "
            f"not {given.dtype.name} of shape {given.shape}."
        )
    caps = np.full(draws, given, float)
    if len(wrong := caps[~np.isfinite(caps) | (caps < 0)]):
        raise HjdistError(f"the cap on Eve's SINR must be a finite number from 0 up, not {wrong[0]}.")
    return caps


def _warn_of_other_parameters(channels: Channels, defaults: Mapping[str, Any], values: Mapping[str, Any]) -> None:
    """A replayed trial's file records its scheme's parameters, but only its scenario is taken over."""
    for name, default in defaults.items():
        if name not in values and (recorded := channels.settings.get(name, default)) != default:
            warn(f"these channels' trial had '{name}' at {recorded}, not {default}. Set that to repeat the trial.")


def score_with(
    channels: Channels, relay: Any, jamming: Any, values: Mapping[str, Any], base: Scenario | None = None
) -> Solution:
    scenario = _scenario_of(channels, values, base)
    relay, jamming = checked_matrices(relay, jamming, channels)
    return _own_solution(
        lambda seen, part, convention: score_matrices(relay[part], jamming[part], seen, scenario, convention),
        channels,
        values,
        base,
    )


def _own_solution(
    design: Callable[[Channels, slice, str], Designed],
    channels: Channels,
    values: Mapping[str, Any],
    base: Scenario | None,
) -> Solution:
    scenario = _scenario_of(channels, values, base)
    sampling = build(Sampling, values)
    given = channels
    if sampling.own_csi == "perfect":
        channels = without_errors(channels)
    elif sampling.own_csi == "imperfect" or _chosen_ratios(channels, scenario, values):
        channels = with_model_errors(channels, scenario)
    if has_radii(channels):
        check_worst_case(scenario, "these designs")
    _warn_of_no_effect(
        values, base, Circumstances(scenarios=[scenario], channels=given, under_errors=has_radii(channels))
    )
    chunks = list(_chunks(channels, chunk_size(scenario, matrices=True)))
    parts = [design(channels[part], part, sampling.own_convention) for part in chunks]
    is_chosen = "own_convention" in values
    if hint := check_convention(parts[0], channels[chunks[0]], scenario, sampling.own_convention, is_chosen=is_chosen):
        warn(hint)
    solution = Solution(parts, channels, scenario)
    if sampling.own_csi == "auto" and squared_radius(channels, "alice_helper").any():
        _warn_of_unsure_harvest(solution, _why_errors_count(given, scenario, values))
    return solution


def _warn_of_unsure_harvest(solution: Solution, cause: str) -> None:
    """Warn where designs for perfect CSI spend more than the helpers are sure to harvest under errors."""
    overspent = sum("harvested_power" in detail for detail in solution.detail[solution.status == "over-budget"])
    if overspent:
        warn(
            f"{overspent:,} of {counted(len(solution.rate), 'design')} failed, because a helper spends more than it is "
            f"sure to harvest under channel errors. Errors count here since {cause}. If the designs are for perfect "
            "CSI, as those of 'optimal' are, set own_csi='perfect'. Otherwise make them for the errors, as "
            "'robust-exact' does."
        )


def _why_errors_count(channels: Channels, scenario: Scenario, values: Mapping[str, Any]) -> str:
    if has_radii(channels):
        return "the channels have error radii"
    name = _chosen_ratios(channels, scenario, values)[0]
    value = getattr(scenario, name)
    is_remembered = name not in values and channels.settings.get(name) == value
    return f"the channels were drawn with {name}={value}" if is_remembered else f"{name}={value} was given"


def _chosen_ratios(channels: Channels, scenario: Scenario, values: Mapping[str, Any]) -> list[str]:
    """Return the error ratios that were chosen: as a keyword, in a scenario, or where the channels were drawn."""
    # Channels that a campaign takes for exact may still remember its ratios.
    unchosen = build(Scenario, channels.settings if channels.settings.get("own_csi") == "perfect" else {})
    ratios = [name for name, each in SETTINGS.items() if each.role == Role.ERRORS and each.kind == "number"]
    return [
        name
        for name in ratios
        if name in values or getattr(scenario, name) not in (getattr(unchosen, name), SETTINGS[name].default)
    ]


def _warn_of_no_effect(values: Mapping[str, Any], base: Scenario | None, use: Circumstances) -> None:
    """Warn of settings that cannot act. Of a Scenario, only those away from their defaults count as given."""
    chosen = {name: value for name, value in _over(base, {}).items() if value != SETTINGS[name].default}
    given = {name: [value] for name, value in {**chosen, **values}.items() if name not in FILE_SETTINGS}
    for warning in no_effect_warnings(given, use):
        warn(warning)


def _chunks(channels: Channels, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, len(channels), step))


def _over(scenario: Scenario | None, values: Mapping[str, Any]) -> dict[str, Any]:
    return {**(vars(scenario) if scenario else {}), **values}


def _scenario_of(channels: Channels, values: Mapping[str, Any], base: Scenario | None) -> Scenario:
    for name in SIZES:
        if values.get(name) not in (None, size := getattr(channels, name)):
            raise HjdistError(f"'{name}' is {values[name]}, but the channels have {size}. Leave the setting out.")
    merged = {**channels.settings, **_over(base, values), **sizes_of(channels)}
    merged.pop("seed", None)  # it is no part of a scenario, and may differ from call to call
    scenario = _plain_scenario(**merged) if _are_plain(merged) else build(Scenario, merged)
    check_size(scenario)
    return scenario


def _check_values(channels: Channels) -> None:
    if not isinstance(channels, Channels) or not len(channels):
        raise HjdistError("the channels must be an hjdist.Channels with at least one draw, as hjdist.draw makes.")
    check_values(channels)
